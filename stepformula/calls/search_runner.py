"""Running a stepwise search as the user sees it: with its trace, progress bar and warnings.

The search itself, in `search.stepwise`, prints nothing and gives no warnings.
"""

from contextlib import nullcontext

from stepformula.core.newton.engine import THREADED_COLUMNS
from stepformula.core.threads import one_blas_thread
from stepformula.display.progress import Progress
from stepformula.options import Options
from stepformula.search import start_model
from stepformula.search.convergence_warnings import ConvergenceWarnings
from stepformula.search.fit_warnings import warn_of_near_aliasing, warn_of_overfitting
from stepformula.search.path import Path, Step
from stepformula.search.problem import Problem
from stepformula.trace import EventReporter, TablePrinter


class SearchRunner:
    """Run a stepwise search, with its trace, progress bar and warnings.

    Making a runner fits the starting model. `step` then calls `run_to_end`. A `Stepper` instead
    makes the steps on `search` itself, and passes each to `report_step`.

    Attributes
    ----------
    start_terms
        The terms of the starting model, before any repair to make it obey the constraints.
    search
        The search, at its current model.
    convergence_warnings
        The terms that have separated the response or kept a fit from converging, so far.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        """Fit the starting model that the options ask for, and begin the trace if there is one."""
        self._problem = problem
        self._options = options
        self.start_terms = start_model.read_start_terms(problem, options.start, options.rule)

        self._fit_operations = _estimate_fit_operations(problem)
        with Progress.if_long(options.progress, "Preparing", self._fit_operations):
            self.search = start_model.start_search(problem, self.start_terms, options.rule)
        self.convergence_warnings = ConvergenceWarnings()
        self.convergence_warnings.inspect_start(self.search)

        self._reporter: EventReporter | None = None
        if options.trace:
            self.search.lazy = False  # fit every candidate, as the trace shows them all
            if callable(options.trace):
                self._reporter = EventReporter(self.search, options.trace)
            else:
                self._reporter = TablePrinter(self.search)
            self._reporter.report_start(options.rule)

    def report_step(self, step: Step | None) -> None:
        """Trace a step that was just made, and record its failed fits. None means a stop."""
        if self._reporter is not None:
            self._reporter.report_step(step)
        # A step scores up to two rounds of moves: the additions and the removals.
        self.convergence_warnings.inspect_rounds(self.search, self.search.rounds[-2:])

    def run_to_end(self, keeps_last_step: bool = True) -> Path:
        """Make steps until the search stops, give its warnings, and return its path.

        Pass `keeps_last_step=False` if an earlier step may be chosen, as by cross-validation. The
        caller must then pass the path up to the chosen step to `warn_of_unreliable_fit`.
        """
        rule = self._options.rule
        # Small fits by Newton's method hold BLAS to one thread. Set that once, not for each fit.
        is_small_newton_fit = (
            not self._problem.model.fits_from_reduction
            and self._problem.sample.design.width < THREADED_COLUMNS
        )
        with (
            one_blas_thread() if is_small_newton_fit else nullcontext(),
            Progress(
                self._options.progress, "Searching", "steps", operations=self._fit_operations
            ) as progress_bar,
        ):
            while True:
                step = self.search.step(rule)
                self.report_step(step)
                if step is None:
                    break
                progress_bar.advance()

        self.convergence_warnings.warn()
        path = self.search.path(rule)
        if keeps_last_step:
            self.warn_of_unreliable_fit(path)
        return path

    def warn_of_unreliable_fit(self, path: Path) -> None:
        """Warn if the last model of a path is overfitted, or has a term that is nearly aliased."""
        warn_of_overfitting(self._problem, path)
        warn_of_near_aliasing(self._problem.sample, path.terms())


def _estimate_fit_operations(problem: Problem) -> float:
    """Return a rough count of the operations in one fit, which decides when a progress bar shows.

    A fit costs the square of the number of columns for each row. A least-squares fit reads only
    the *reduction*, a matrix with the data's cross-products that has no more rows than columns.
    """
    sample = problem.sample
    if sample.absorption:  # the width counts the columns of a large factor that is never coded
        return 0.0
    n_columns = sample.design.width
    n_rows = sample.reduction.nobs
    if problem.model.fits_from_reduction:
        n_rows = min(n_columns, n_rows)
    return n_columns**2 * n_rows
