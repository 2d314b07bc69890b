"""A kernel is loaded whatever state numba's cache is in. A one-line kernel stands for ours."""

import numba
import pytest

from stepformula.subsets.least_squares import compiling


def doubled(x):
    return 2 * x


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiling, "_uncached_walk", lambda: numba.njit(doubled))
    return lambda: compiling.load_or_compile(
        numba.njit(doubled, cache=True), lambda kernel: kernel(1)
    )


@pytest.mark.parametrize("kept", [0, 0.5])
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_file_is_written_again(load, tmp_path, pattern, kept):
    load()
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    assert load()(21) == 42
    assert load().stats.cache_hits


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_file_that_can_be_neither_read_nor_written(load, tmp_path, pattern):
    load()
    (file,) = tmp_path.rglob(pattern)
    file.unlink()
    file.mkdir()
    assert load()(21) == 42
