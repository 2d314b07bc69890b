"""A credit scorecard whose every weight has the sign that a lender can defend.

The applicants are generated. Savings lower the risk of default, but the lender's records overstate
the income of those who save, so a free search gives savings a positive weight.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from stepformula import step

rng = np.random.default_rng(0)
count = 8_000
earnings, savings, debt, enquiries = rng.normal(size=(4, count))
applicants = pd.DataFrame(
    {
        "age": rng.uniform(20, 70, count),
        "income": earnings + 0.6 * savings,
        "savings": savings,
        "debt": debt,
        "enquiries": enquiries,
    }
)
risk = 3 - 1.3 * np.log(applicants.age) - 0.8 * earnings - 0.2 * savings + 0.7 * debt
applicants["default"] = rng.random(count) < expit(risk)

formula = "default ~ . + log(age)"
options = {"family": "binomial", "criterion": "bic", "alternatives": [["age", "log(age)"]]}
print("Without signs:", step(formula, applicants, **options), sep="\n")

signs = {"income": "-", "savings": "-", "debt": "+", "enquiries": "+"}
card = step(formula, applicants, signs=signs, max_vif=5, **options)
print("\nWith signs:", card, card.status.to_string(), sep="\n")

# The usual scale: 600 points at odds of 50 to 1, and 20 more points halve the odds of default.
points = -20 / np.log(2) * card.params
points["Intercept"] += 600 - 20 * np.log2(50)
print("\nPoints for each unit:", points.round(1).to_string(), sep="\n")
