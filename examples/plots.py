"""Draws the figures of the manual into docs/figures/, or into the folder given."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

from stepformula import all_subsets, cross_validate, datasets, stability, step

folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[1] / "docs" / "figures"
folder.mkdir(parents=True, exist_ok=True)

hald = datasets.hald()
result = step("y ~ .", hald, criterion="bic")
subsets = all_subsets("y ~ .", hald)
trial = datasets.pbc().dropna(subset="trt")
formula = "Surv(time, status == 'dead') ~ force(trt) + age + sex + edema + log(bili) + albumin"
survival = step(formula, trial)
all_candidates = step("Surv(time, status == 'dead') ~ .", trial.dropna(), direction="backward")
plots = {
    "forest": survival.report(labels={"trt": "treatment", "bili": "bilirubin"}).plot,
    "heat-map": all_candidates.plot_coefficients,
    "history": result.plot_history,
    "coefficients": result.plot_coefficients,
    "cp": subsets.plot_cp,
    "terms": subsets.plot_terms,
    "error": cross_validate("y ~ .", hald, cv=5, random_state=0).plot,
    "inclusion": stability("y ~ .", hald, criterion="bic", random_state=0).plot,
}
for name, plot in plots.items():
    figure = plot().figure
    figure.savefig(folder / f"{name}.png", dpi=160)
    plt.close(figure)

figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
result.plot_history(axes[0]).set_title("The criterion after each move")
result.plot_coefficients(axes[1]).set_title("The coefficients along the way")
figure.savefig(folder / "search.png", dpi=200)
