"""The one call that joins a problem, an optimizer and a stopping rule."""

from __future__ import annotations

import math
from typing import Protocol, runtime_checkable

import numpy as np

from pp_security.checks import require_whole
from pp_security.errors import OptionError
from pp_security.parallel import is_interrupt, progress_bar, worker_count
from pp_security.registry import default_registry
from pp_security.search._checks import resolve_seed
from pp_security.search._ledger import Ledger
from pp_security.search._problem import Problem
from pp_security.search._result import SearchResult
from pp_security.search._search import ScoreCache, Search, SearchEnded, Stop, StopReason


@runtime_checkable
class Optimizer(Protocol):
    """A search method. It holds settings only, so one object serves any number of runs."""

    @property
    def name(self) -> str:
        """What users choose it by."""

    def run(self, search: Search) -> None:
        """Propose vectors to `search.score` until done. The search keeps the best."""


def find_optimizer(optimizer: str | Optimizer) -> Optimizer:
    """The optimizer of that name, or the object itself. A study can call it early to refuse a wrong name."""
    found = default_registry().get("register_optimizers", optimizer, kind="optimizer")
    if isinstance(found, type):
        raise OptionError(f"optimizer must be an object, not a class: write {found.__name__}()")
    if not isinstance(found, Optimizer):
        raise OptionError(f"optimizer must be a name, or an object with `name` and `run`, not {found!r}")
    return found


def minimize(
    problem: Problem,
    optimizer: str | Optimizer = "auto",
    *,
    stop: Stop | None = None,
    seed: int | None = None,
    keep: int | None = 10,
    cache: ScoreCache | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    description: str | None = None,
) -> SearchResult:
    """Search for the feasible vector of least objective. Ctrl-C returns what was found, marked `partial`.

    Args:
        problem: What to minimise.
        optimizer: A registered name, or an `Optimizer`.
        stop: Limits on top of the optimizer's own rule.
        seed: It fixes the result, whatever `n_jobs`. None draws one, which the result records.
        keep: How many of the best vectors go into the archive. None keeps all.
        cache: Scores to share with other searches. It saves time and never changes the result.
        n_jobs: Threads for the evaluations; see `pp_security.parallel.map_chunks`.
        progress: Whether to draw a bar on stderr. None draws it for a long run in a terminal or notebook.
        description: The bar's label; the optimizer's name by default.
    """
    _check_kinds(problem, stop, cache)
    require_whole(1, optional=True, keep=keep)
    worker_count(n_jobs)
    method, seed, stop = find_optimizer(optimizer), resolve_seed(seed), stop or Stop()
    ledger = Ledger(keep)
    reason: StopReason = "finished"
    with progress_bar(stop.max_evaluations, description or method.name, unit="eval", show=progress) as bar:
        search = Search(problem, ledger, seed=seed, stop=stop, cache=cache, n_jobs=n_jobs, bar=bar)
        try:
            search._begin()
            method.run(search)
        except SearchEnded as ended:
            reason = ended.reason
        except (KeyboardInterrupt, SystemError) as error:
            if not is_interrupt(error):
                raise
            reason = "interrupted"
    return _result(ledger, reason, method, seed, stop)


def _check_kinds(problem: object, stop: object, cache: object) -> None:
    if not isinstance(problem, Problem):
        raise OptionError(f"problem must be a pp_security.search.Problem, not {type(problem).__name__}")
    if not hasattr(problem, "n_genes"):
        raise OptionError(f"{type(problem).__name__}.__init__ must call super().__init__(lower, upper)")
    if not isinstance(stop, Stop | None):
        raise OptionError(f"stop must be a Stop, such as Stop(max_evaluations=1000), not {stop!r}")
    if not isinstance(cache, ScoreCache | None):
        raise OptionError(f"cache must be a ScoreCache, not {type(cache).__name__}")


def _result(ledger: Ledger, reason: StopReason, method: Optimizer, seed: int, stop: Stop) -> SearchResult:
    archive = ledger.archive()
    best = archive.iloc[0] if len(archive) else None
    violation = math.inf if best is None else float(best.violation)
    return SearchResult(
        study="search",
        options={"optimizer": method, "seed": seed, "stop": stop},
        archive=archive,
        history=ledger.history(),
        generations=ledger.generations(),
        vector=None if best is None else np.array(best.vector, dtype=np.int64),
        objective=math.inf if best is None else float(best.objective),
        violation=violation,
        feasible=violation == 0,
        proven=reason == "exhausted",
        partial=reason == "interrupted",
        stop_reason=reason,
        n_evaluated=ledger.n_evaluated,
        n_failed=ledger.n_failed,
        n_generations=ledger.generation,
        seconds=ledger.seconds,
        optimizer=method.name,
        seed=seed,
    )
