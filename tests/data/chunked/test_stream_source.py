"""The ways in which chunks arrive, and how often and how long they are held."""

import gc
import weakref

import pandas as pd
import pytest

from stepformula import StepFormulaError, step
from tests.data.cases import assert_same, awkward, split

DATA = awkward()
CHUNKS = split(DATA, 150)
FORMULA = "y ~ x * g + z + flag"


@pytest.fixture
def path(tmp_path):
    DATA.to_csv(tmp_path / "rows.csv", index=False)
    return tmp_path / "rows.csv"


class Counted:
    """A function of the user's that counts its calls, and may change its mind after the first."""

    def __init__(self, later=CHUNKS):
        self.calls, self.later = 0, later

    def __call__(self):
        self.calls += 1
        return iter(CHUNKS if self.calls == 1 else self.later)


@pytest.mark.slow
def test_kinds_of_stream(path):
    expected = step(FORMULA, DATA)
    for data in (
        CHUNKS,
        tuple(CHUNKS),
        iter(CHUNKS),
        (chunk for chunk in CHUNKS),
        pd.read_csv(path, chunksize=100),
        lambda: pd.read_csv(path, chunksize=100),
        lambda: CHUNKS,
        lambda: DATA,
        [chunk.to_dict("list") for chunk in CHUNKS],
        [CHUNKS[0], *(chunk.iloc[:, ::-1].assign(unused="?") for chunk in CHUNKS[1:])],
    ):
        assert_same(step(FORMULA, data), expected)


def test_arrow_and_polars_chunks():
    arrow, polars = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
    table, expected = arrow.Table.from_pandas(DATA), step(FORMULA, DATA)
    whole = polars.DataFrame(table.to_pydict())
    for data in (table.to_batches(100), table.to_reader(100), lambda: whole.iter_slices(100)):
        assert_same(step(FORMULA, data), expected)


@pytest.mark.parametrize(
    ("terms", "passes"),
    [
        ("x * g + log(w + 1) + C(k)", 1),
        ("poly(z, 2, raw=True) + bs(u, knots=[0], lower_bound=-9, upper_bound=9)", 1),
        ("z + exclude(center(x))", 1),
        ("center(x) + poly(z, 2) + bs(u, knots=[0])", 2),
        ("center(I(center(z)**2))", 3),
    ],
)
def test_no_more_passes_than_needed(terms, passes):
    source, expected = Counted(), step(f"y ~ {terms}", DATA)
    assert_same(step(f"y ~ {terms}", source), expected)
    assert source.calls == passes
    if passes == 1:
        assert_same(step(f"y ~ {terms}", iter(CHUNKS)), expected)


@pytest.mark.parametrize("terms", ["center(x)", ". + np.exp(poly(`z`, 2))"])
def test_an_iterator_that_would_be_needed_twice_is_left_unread(terms):
    chunks = iter(CHUNKS)
    with pytest.raises(StepFormulaError, match="only once.*must first learn.*fresh iterator"):
        step(f"y ~ {terms}", chunks)
    assert len(list(chunks)) == len(CHUNKS)


@pytest.mark.parametrize("wrong", ["y ~ nothing", "y ~ center(x) + poly(z, 2, raw=True)"])
def test_an_iterator_left_part_read_is_not_taken_again(wrong, path):
    with pd.read_csv(path, chunksize=100) as reader:
        for chunks in (iter(CHUNKS), (chunk for chunk in CHUNKS), reader):
            with pytest.raises(StepFormulaError, match="not a column|only once"):
                step(wrong, chunks)
            with pytest.raises(StepFormulaError, match="has read part of this iterator"):
                step(FORMULA, chunks)


def test_a_failure_does_not_spoil_a_list_or_a_function():
    for data in (CHUNKS, lambda: CHUNKS, lambda: iter(CHUNKS)):
        with pytest.raises(StepFormulaError, match="weights: 'ww' is not a column.*'w'"):
            step(FORMULA, data, weights="ww")
        assert step("y ~ z", data).nobs == len(DATA)


def test_exhausted_iterators(path):
    for chunks in (
        iter(CHUNKS),
        pd.read_csv(path, chunksize=100),
        pd.read_csv(path, chunksize=999),
    ):
        step(FORMULA, chunks)
        with pytest.raises(StepFormulaError, match="no chunks.*exhausted.*fresh iterator"):
            step(FORMULA, chunks)
    for chunks in (iter(CHUNKS), pd.read_csv(path, chunksize=100)):
        with pytest.raises(StepFormulaError, match="exhausted.*fresh iterator"):
            step("y ~ center(x)", lambda same=chunks: same)


def test_a_second_pass_must_give_the_same_rows():
    formula = "y ~ center(x) + g"
    with pytest.raises(StepFormulaError, match="450 rows, not 600"):
        step(formula, Counted(CHUNKS[1:]))
    for other in (DATA.assign(x=DATA.x + 1e-9), DATA.assign(g=DATA.g.to_numpy()[::-1])):
        with pytest.raises(StepFormulaError, match="other values"):
            step(formula, Counted([other]))
    shuffled = split(DATA.sample(frac=1, random_state=0), 77)
    assert_same(step(formula, Counted(shuffled)), step(formula, DATA))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "no chunks"),
        ([DATA[:0], DATA[:0]], "every chunk is empty"),
        (lambda: 3, "must return an iterator of DataFrames"),
        ([DATA, None], "item 2 .* NoneType"),
        (DATA.groupby("h"), "item 1 .* tuple"),
        ("rows.csv", "expected a DataFrame"),
        (DATA.to_numpy(), "expected a DataFrame"),
    ],
)
def test_what_is_not_chunks(data, message):
    with pytest.raises(StepFormulaError, match=message):
        step(FORMULA, data)


def test_an_error_of_the_reader_comes_through():
    def failing():
        yield DATA
        raise ValueError("bad line")

    with pytest.raises(ValueError, match="^bad line$"):
        step(FORMULA, failing)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ center(x) + poly(z, 2) + log(w + 1)"])
def test_each_chunk_is_let_go_before_the_next_is_made(formula):
    made, alive = [], []

    def fresh(chunk):
        alive.append(sum(reference() is not None for reference in made))
        values = chunk[["x", "z", "w", "y"]].to_numpy(copy=True)
        made.append(weakref.ref(values))
        frame = pd.DataFrame(values, chunk.index, ["x", "z", "w", "y"], copy=False)
        frame["g"], frame["flag"] = chunk.g, chunk.flag
        return frame

    gc.disable()
    try:
        result = step(formula, lambda: map(fresh, CHUNKS))
    finally:
        gc.enable()
    assert result.nobs > 500
    assert max(alive) == 0


def test_progress(capsys):
    step("y ~ center(x)", CHUNKS, progress=True)
    shown = capsys.readouterr().err
    assert "Reading: 600 rows" in shown
    assert "Reading, pass 2" in shown
    step("y ~ center(x)", CHUNKS)
    assert not capsys.readouterr().err
