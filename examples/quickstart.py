"""What predicts death from a liver disease? A Cox model of the Mayo Clinic's patients."""

from stepformula import datasets, step

trial = datasets.pbc().dropna(subset="trt")  # the patients who were randomised
formula = "Surv(time, status == 'dead') ~ force(trt) + age + sex + edema + log(bili) + albumin"
result = step(formula, trial)

print(result.report(univariable=True, labels={"trt": "treatment", "bili": "bilirubin"}))
print(result.proportional_hazards().round(3))
