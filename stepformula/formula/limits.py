"""Limits on a formula's size, which are checked before anything large is allocated."""

from stepformula.errors import InputError

MAX_TERMS = 50_000  # of the expanded formula
MAX_DEGREE = 12  # variables in one interaction
MAX_NESTING = 50  # brackets within brackets
MAX_DEPTH = 500  # operations chained in one expression
MAX_BASIS_COLUMNS = 1_000  # columns of one polynomial or spline
MAX_LEVELS = 5_000  # of one factor
MAX_COLUMNS = 100_000  # of the design
MAX_CELLS = 250_000_000  # of R in the design's QR decomposition: columns * min(rows, columns)
MAX_REPEATED_ROWS = 50_000_000  # where frequency weights have to be expanded into repeated rows


def check_terms(count: int) -> None:
    """Raise an error if a formula has too many terms."""
    if count > MAX_TERMS:
        raise InputError(
            f"formula: it expands to {count:,} terms or more, and the limit is {MAX_TERMS:,}. "
            "Lower the order of the interactions, or name fewer columns."
        )


def check_basis(columns: float, label: str) -> None:
    """Raise an error if the polynomial or spline `label` has too many columns."""
    if columns > MAX_BASIS_COLUMNS:
        raise InputError(
            f"{label!r} asks for more columns than the limit of {MAX_BASIS_COLUMNS:,} for one "
            "polynomial or spline. Lower its degree or df."
        )


def check_columns(columns: int, rows: int, widest: str) -> None:
    """Raise an error if the design is too large. `widest` labels its widest term."""
    max_columns = min(MAX_COLUMNS, max(int(MAX_CELLS**0.5), MAX_CELLS // max(rows, 1)))
    if columns > max_columns:
        raise InputError(
            f"formula: the design needs {columns:,} columns or more, and the limit for "
            f"{rows:,} rows is {max_columns:,}. The widest term is {widest!r}: remove terms, "
            "or merge rare levels."
        )
