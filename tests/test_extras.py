"""The advice for a missing extra names what pip must be given."""

import re
import sys
import tomllib
from pathlib import Path

import pytest

from stepformula.errors import MissingExtraError, import_extra

ROOT = Path(__file__).parents[1]
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
CALLS = {
    call
    for path in (ROOT / "stepformula").rglob("*.py")
    for call in re.findall(r'import_extra\("([\w.]+)", "(\w+)"\)', path.read_text("utf-8"))
}


@pytest.mark.parametrize(("module", "extra"), sorted(CALLS))
def test_the_advice_names_a_requirement_of_the_extra(module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=f"its '{extra}' extra") as caught:
        import_extra(module, extra)
    advised = re.search(r"pip install (.*?)',", str(caught.value))[1]
    required = re.findall(r"[a-z][\w-]+", " ".join(EXTRAS[extra]))
    assert set(re.findall(r"[\w-]+", advised)) <= set(required)
