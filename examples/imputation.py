"""Which laboratory values go with bilirubin, on a log scale? The missing ones are imputed."""

import numpy as np
from statsmodels.imputation.mice import MICEData

from stepformula import Imputations, datasets, step

logs = np.log(datasets.pbc()[["bili", "albumin", "chol", "copper", "platelet", "protime", "trig"]])
imputer = MICEData(logs)  # it is given the response too
imputer.update_all(10)
tables = Imputations(imputer.next_sample().copy() for _ in range(20))

print(step("bili ~ .", tables).report(univariable=True))
