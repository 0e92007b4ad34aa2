"""A call of ``solve(tol=…)``: the trials that nobody sees, and then the run that is returned."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ...states.solution import Solution
from ...support.errors import CheckpointError, RankWarning, warn
from .. import resumption
from ..callbacks import Callback
from ..estimation import KnownErrors
from ..run import Run
from .choice import Choice, Request
from .methods import list_methods
from .search import Trial, search, warn_if_missed


class ToleranceCall(NamedTuple):
    """``make_run`` and ``run_to_end`` are those of `solve`."""

    request: Request
    field: Any
    make_run: Callable[..., Run]
    run_to_end: Callable[[Run, list[Callback], Any], Solution]

    def finish(self, callbacks: list[Callback], store: Any, resume: Any, estimates: bool) -> Solution:
        """The best trial is itself the result, unless callbacks or a folder must see its run. It is then repeated."""
        if resume is not None:
            choice, known = self._read_choice(resume)
        else:
            is_repeated = bool(callbacks) or not isinstance(store, bool | None)
            best = self._search(False if is_repeated else store)
            for message, category in () if is_repeated else best.warnings:
                warn(message, category)
            warn_if_missed(self.request, best)
            if not is_repeated:
                return best.solution
            choice, known = best.choice, best.solution.stats
        run = self._prepare(choice, store, estimates)
        run.errors = run.errors or KnownErrors(known)
        return self.run_to_end(run, callbacks, resume)

    def _search(self, store: bool | None) -> Trial:
        def attempt(choice: Choice, callbacks: list[Callback], estimates: bool) -> Solution:
            return self.run_to_end(self._prepare(choice, store if estimates else False, estimates), callbacks, None)

        request = self.request
        if request.integrator is not None:
            return search(request, ["given"], attempt)
        return search(request, list_methods(self.field, request.y0, request.times[0], request.duration), attempt)

    def _prepare(self, choice: Choice, store: Any, estimates: bool) -> Run:
        request = self.request
        integrator, y0 = choice.make_integrator(request), choice.make_start(request)
        integrator.check(self.field, y0, "y0")
        run = self.make_run(y0, choice.make_step(request), integrator, store, estimates)
        run.chosen = choice.describe(request) | {"tol": request.tol, "end": request.times[-1], "search": list(choice)}
        run.plan.stats.given.add(RankWarning)  # The estimate knows better.
        return run

    def _read_choice(self, resume: Any) -> tuple[Choice, dict[str, Any]]:
        stats = resumption.read_header(resume)["stats"]
        chosen = stats.get("chosen", {})
        if (chosen.get("tol"), chosen.get("end")) != (self.request.tol, self.request.times[-1]):
            cause = f"the settings of resume={resume} were not chosen for this tol and this last time"
            raise CheckpointError(f"{cause}; repeat its call, or start a new run from load(path)[-1]")
        return Choice(*chosen["search"]), stats
