"""Tell a penguin's sex from its size, and correct the model's accuracy for the selection."""

from stepformula import datasets, step, validate

birds = datasets.penguins()
formula = "sex ~ . - year + I(body_mass_g / 100) - body_mass_g"  # the mass in hundreds of grams
result = step(formula, birds, family="binomial")

print(result.report(univariable=True, labels={"I(body_mass_g / 100)": "mass, per 100 g"}))
print(validate(formula, birds, n_resamples=100, family="binomial", random_state=0))
unsexed = birds[birds.sex.isna()]
print(result.predict(unsexed, which="class").value_counts())
