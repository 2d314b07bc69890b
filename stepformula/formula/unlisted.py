"""The failure of an expression that meets a level outside the list that it works with."""

from stepformula.core.arrays import Bools


class UnlistedLevels(ValueError):
    """The cause of such an error. It says which rows are at fault, so that `predict` can go on."""

    def __init__(self, message: str, rows: Bools | None = None) -> None:
        super().__init__(message)
        self.rows = rows


def unlisted_rows(error: Exception) -> Bools | None:
    """The rows whose levels caused an error, or None if it has another cause."""
    cause = error.__cause__
    return cause.rows if isinstance(cause, UnlistedLevels) else None
