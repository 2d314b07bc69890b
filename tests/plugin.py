"""Settings for all tests and doctests: the option `--quick`, BLAS threads, and plot windows.

pyproject.toml loads this file as a plugin, because a conftest.py in this folder would not reach
the doctests of the package and the manual.
"""

import os
import sys
from collections import defaultdict

import pytest

# Draw without opening a window.
os.environ["MPLBACKEND"] = "Agg"

# The tests run in one process on each core, so threads within BLAS would only compete with them.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

# How many cases of a parametrised test the quick tier runs.
QUICK_CASES = 2


def pytest_addoption(parser):
    parser.addoption(
        "--quick",
        action="store_true",
        help=f"leave out the tests marked slow, and run {QUICK_CASES} cases of each other test",
    )


def pytest_collection_modifyitems(config, items):
    """With `--quick`, keep a few evenly spaced cases of each test that is not marked slow."""
    if not config.getoption("quick"):
        return

    cases_of_test = defaultdict(list)
    for item in items:
        if not item.get_closest_marker("slow"):
            test_name = item.nodeid.partition("[")[0]
            cases_of_test[test_name].append(item)

    kept = set()
    for cases in cases_of_test.values():
        kept.update(cases[k * len(cases) // QUICK_CASES] for k in range(QUICK_CASES))

    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
