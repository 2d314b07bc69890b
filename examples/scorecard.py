"""A score for the risk of death within two years, in which every weight has a plausible sign."""

import numpy as np

from stepformula import datasets, step

patients = datasets.pbc().query("time > 730 or status == 'dead'")  # whose outcome is known
formula = "I(time <= 730) ~ age + log(bili) + albumin + protime + platelet + edema"
signs = {"age": "+", "log(bili)": "+", "albumin": "-", "protime": "+", "platelet": "-"}
card = step(formula, patients, family="binomial", signs=signs, max_vif=5).refit(patients)

print(card.report())
print((20 / np.log(2) * card.params).round(1))  # points, of which 20 double the odds
