"""The error for a value that is not among the levels that an expression lists.

`C(g, levels=["a", "b"])` fails if `g` holds "c". The user sees an `InputError`, whose cause is the
exception defined here. It records the rows at fault, so that `predict` can go on with the others.
"""

from stepformula.core.arrays import Bools


class UnlistedLevels(ValueError):
    """A column holds values that are not among the listed levels.

    Attributes
    ----------
    rows : shape (n_rows,) or None
        The rows that hold such a value, if they are known.
    """

    def __init__(self, message: str, rows: Bools | None = None) -> None:
        super().__init__(message)
        self.rows = rows


def find_unlisted_rows(error: Exception) -> Bools | None:
    """Return the rows whose unlisted levels caused an error, or None if it has another cause."""
    cause = error.__cause__
    return cause.rows if isinstance(cause, UnlistedLevels) else None
