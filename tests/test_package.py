import ast
import subprocess
import sys
from pathlib import Path

import pytest

import stepformula

ROOT = Path(stepformula.__file__).parent.parent


def run(*arguments):
    return subprocess.check_output([sys.executable, *arguments], text=True, cwd=ROOT)


@pytest.mark.slow
def test_a_search_loads_nothing_heavy():
    script = (
        "import sys, stepformula as s; s.step('y ~ .', s.datasets.hald()).pvalues;"
        "print(*{name.partition('.')[0] for name in sys.modules})"
    )
    loaded = set(run("-c", script).split())
    assert "stepformula" in loaded
    assert not loaded & {"statsmodels", "matplotlib", "numba", "dask"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("quickstart", "log(bilirubin)"),
        ("linear", "calibration_slope"),
        ("logistic", "mass, per 100 g"),
        ("averaging", "Rate ratio"),
        ("mixed", "site: intercept"),
        ("scorecard", "Odds ratio"),
        ("imputation", "imputed 20 times"),
    ],
)
def test_examples_run(name, expected):
    script = Path(__file__).parent.parent / "examples" / f"{name}.py"
    assert expected in run(
        "-c", f"import runpy; runpy.run_path({str(script)!r}, run_name='__main__')"
    )


@pytest.mark.slow
def test_no_module_reads_anothers_underscore_names():
    found = []
    for path in Path(stepformula.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        own = {"_replace", "_asdict", "_fields", "_getframe"}  # Python's
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
        stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
        own |= {getattr(node, "attr", None) or getattr(node, "id", None) for node in stored}
        for node in nodes:
            names = []
            if isinstance(node, ast.ImportFrom) and str(node.module).startswith("stepformula"):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls"):
                names = [node.attr] if node.attr not in own else []
            found += [(path.name, n) for n in names if n[0] == "_" and not n.endswith("__")]
    assert found == []
