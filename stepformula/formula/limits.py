"""Limits on a formula's size, which are checked before anything large is allocated."""

from stepformula.errors import InputError

TERMS = 50_000  # of the expanded formula
DEGREE = 12  # variables in one interaction
NESTING = 50  # brackets within brackets
DEPTH = 500  # operations chained in one expression
BASIS = 1_000  # columns of one polynomial or spline
LEVELS = 5_000  # of one factor
COLUMNS = 100_000  # of the design
CELLS = 250_000_000  # of the design's triangular factor: columns * min(rows, columns)
REPEATED_ROWS = 50_000_000  # where frequency weights have to be expanded into repeated rows


def check_terms(count: int) -> None:
    """Raise an error if a formula has too many terms."""
    if count > TERMS:
        raise InputError(
            f"formula: it expands to {count:,} terms or more, and the limit is {TERMS:,}. "
            "Lower the order of the interactions, or name fewer columns."
        )


def check_basis(columns: float, label: str) -> None:
    """Raise an error if the polynomial or spline `label` has too many columns."""
    if columns > BASIS:
        raise InputError(
            f"{label!r} asks for more columns than the limit of {BASIS:,} for one polynomial or "
            "spline. Lower its degree or df."
        )


def check_columns(columns: int, rows: int, widest: str) -> None:
    """Raise an error if the design is too large. `widest` labels its widest term."""
    max_columns = min(COLUMNS, max(int(CELLS**0.5), CELLS // max(rows, 1)))
    if columns > max_columns:
        raise InputError(
            f"formula: the design needs {columns:,} columns or more, and the limit for "
            f"{rows:,} rows is {max_columns:,}. The widest term is {widest!r}: remove terms, "
            "or merge rare levels."
        )
