"""A search as the user sees it run: with its trace, its progress bar and its warnings."""

from contextlib import nullcontext

from stepformula.core.newton.engine import THREADED_COLUMNS
from stepformula.core.threads import one_blas_thread
from stepformula.display.progress import Progress
from stepformula.options import Options
from stepformula.search import start_model
from stepformula.search.convergence import ConvergenceWarnings
from stepformula.search.fit_warnings import warn_of_near_aliasing, warn_of_overfitting
from stepformula.search.path import Path, Step
from stepformula.search.problem import Problem
from stepformula.trace import Printer, Reporter


class WatchedSearch:
    """It stands at the start that the options give."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options, rule = problem, options, options.rule
        self.start = start_model.start_terms(problem, options.start, rule)
        # A fit costs the square of the columns for each row, or for each row of their factor.
        width, rows = problem.sample.design.width, problem.sample.reduction.nobs
        self._work = (
            0.0
            if problem.sample.absorption
            else width**2 * (min(width, rows) if problem.model.fits_from_reduction else rows)
        )
        with Progress.if_long(options.progress, "Preparing", self._work):
            self.search = search = start_model.begin(problem, self.start, rule)
        self.warnings = ConvergenceWarnings()
        self.warnings.begin(search)
        self._reporter: Reporter | None = None
        if receive := options.trace:
            search.lazy = False  # a trace shows every candidate's figures
            self._reporter = Reporter(search, receive) if callable(receive) else Printer(search)
            self._reporter.started(rule)

    def noted(self, step: Step | None) -> Step | None:
        """Report a step that was just made, or the end of the search."""
        if self._reporter is not None:
            self._reporter.stepped(step)
        self.warnings.look(self.search, self.search.rounds[-2:])
        return step

    def finish(self, keeps_last: bool = True) -> Path:
        """Run to the end. `keeps_last` is False if some earlier step may be chosen."""
        rule = self._options.rule
        # The Newton engine would otherwise hold and release BLAS for each piece of its work.
        narrow = (
            not self._problem.model.fits_from_reduction
            and self._problem.sample.design.width < THREADED_COLUMNS
        )
        with (
            one_blas_thread() if narrow else nullcontext(),
            Progress(self._options.progress, "Searching", "steps", None, self._work) as bar,
        ):
            while self.noted(self.search.step(rule)) is not None:
                bar.advance()
        self.warnings.warn()
        path = self.search.path(rule)
        if keeps_last:
            self.warn_of_doubts(path)
        return path

    def warn_of_doubts(self, path: Path) -> None:
        """Warn if the model at the end of a path fits too well to be believed."""
        warn_of_overfitting(self._problem, path)
        warn_of_near_aliasing(self._problem.sample, path.terms())
