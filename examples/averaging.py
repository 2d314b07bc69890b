"""Average the models that the data cannot tell apart, for a count of birds on generated plots."""

import numpy as np
import pandas as pd

from stepformula import best_subsets

rng = np.random.default_rng(0)
names = ["canopy", "deadwood", "shrubs", "slope", "water", "road", "edge", "grazing"]
plots = pd.DataFrame(rng.standard_normal((150, len(names))), columns=names)
plots["forest"] = rng.choice(["beech", "oak", "pine"], len(plots))
log_mean = 1 + 0.3 * plots.canopy + 0.1 * plots.deadwood - 0.3 * (plots.forest == "pine")
plots["birds"] = rng.poisson(np.exp(log_mean))

near = best_subsets("birds ~ .", plots, family="poisson", criterion="aicc", within=6)
averaged = near.average()
print(averaged.summary())

typical = pd.DataFrame(0.0, range(3), names).assign(forest="oak", canopy=[-1.0, 0.0, 1.0])
print(typical[["canopy"]].assign(birds=averaged.predict(typical)))
