"""Predict a penguin's mass. The model is chosen on two seasons, and tested on the third."""

from stepformula import datasets, step

birds = datasets.penguins()
earlier = birds[birds.year < 2009]
later = birds[birds.year == 2009]
result = step("body_mass_g ~ . - year + species:sex", earlier, missing="indicator", criterion="bic")

print(result.evaluate(later).round(2))
print(result.refit(birds, missing="drop").report())
