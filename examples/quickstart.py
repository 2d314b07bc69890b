"""Which measurements predict the oxygen uptake of dairy waste? Data from Weisberg (1985)."""

from stepformula import datasets, step

result = step("y ~ force(COD) + exclude(DAY) + .", datasets.oxygen(), f_enter=2)
print(result.summary())
