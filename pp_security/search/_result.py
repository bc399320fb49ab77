"""What a search found."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from pp_security.result import Result, new_axes
from pp_security.search._search import StopReason
from pp_security.search._space import Vectors

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SearchResult(Result):
    """The outcome of `minimize`.

    Attributes:
        archive: The best distinct vectors, best first, without failures: `vector` (a tuple), `objective`,
            `violation`, and the `evaluation` and `generation` at which each was found.
        history: A row for each improvement: `evaluation`, `generation`, `seconds`, `objective`, `violation`.
        generations: A row for each generation: the `evaluation` at its end, its `members`, how many are
            `feasible`, their `best`, `mean` and `worst` objective, and the `least_violation`.
            `plot_generations` draws it.
        vector: The best vector, which is the least violating if none is feasible. None if all failed.
        objective: Its objective, or infinity if all failed.
        violation: Its violation, or infinity if all failed.
        feasible: Whether that violation is zero.
        proven: Whether the whole space was scored, so that no better vector exists.
        partial: Whether Ctrl-C cut the search short.
        stop_reason: "finished" by the optimizer's own rule, "exhausted", "interrupted", or a field of `Stop`.
        n_evaluated: Distinct vectors scored, counting failures and those taken from a shared cache.
        n_failed: How many of them failed.
        n_generations: The optimizer's generations or rounds.
        seconds: Wall time.
        optimizer: The optimizer's name.
        seed: The seed that repeats this search.
    """

    archive: pd.DataFrame
    history: pd.DataFrame
    vector: Vectors | None
    objective: float
    violation: float
    feasible: bool
    proven: bool
    partial: bool
    stop_reason: StopReason
    n_evaluated: int
    n_failed: int
    n_generations: int
    seconds: float
    optimizer: str
    seed: int
    generations: pd.DataFrame = field(default_factory=pd.DataFrame)

    def summary(self) -> str:
        """The finding, and how far it can be trusted."""
        if self.vector is None:
            finding = "No vector could be scored"
        elif self.feasible:
            finding = f"Best objective {self.objective:.6g}"
        else:
            finding = f"Nothing feasible; the nearest has violation {self.violation:.6g}"
        standing = "interrupted, so partial" if self.partial else "proven" if self.proven else "not proven"
        return (
            f"{finding} ({standing}).\n{self.optimizer}, seed {self.seed}: {self.n_evaluated:,} evaluations, "
            f"{self.n_failed:,} failed, in {self.seconds:.3g} s; stop reason: {self.stop_reason}."
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """The best feasible objective against evaluations, or the violation if nothing was feasible."""
        ax = new_axes(ax)
        column = "objective" if self.feasible else "violation"
        shown = self.history[self.history.violation == 0] if self.feasible else self.history
        if len(shown):
            at, best = [*shown.evaluation, self.n_evaluated], [*shown[column], shown[column].iloc[-1]]
            ax.step(at, best, where="post", marker="o", markevery=slice(-1), label=self.optimizer)
            ax.legend()
        ax.set(xlabel="Distinct vectors scored", ylabel=f"Best {column}")
        return ax
