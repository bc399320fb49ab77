"""Which settings suit an optimizer: every combination, each on the same seeds."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security.checks import is_number, require_whole
from pp_security.errors import OptionError, counted, suggestion
from pp_security.parallel import is_interrupt, progress_bar
from pp_security.result import Result, new_axes
from pp_security.search._minimize import Optimizer, find_optimizer, minimize
from pp_security.search._problem import Problem
from pp_security.search._search import ScoreCache, Stop

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Run = Callable[[Any, int], Mapping[str, float]]

_TIE = 1e-9
_MOST_PLOTTED = 20


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ParameterStudyResult(Result):
    """The outcome of `parameter_study`.

    Attributes:
        settings: A row for each combination, the best first: its values, `runs`, `hit_percent` (the runs that
            reach `best`), `feasible_percent`, the `objective`'s mean over the feasible runs with its
            `objective_std`, `objective_best` and `objective_worst`, and the mean of every other figure.
        runs: A row for each run: its `setting`, which is a label of `settings`, its `seed` and its figures.
        varied: The names of the parameters.
        best: The objective that counts as a hit.
        best_is_given: Whether the caller gave it. If not, it is the best of the runs, and may be no optimum.
        partial: Whether Ctrl-C cut the study short.
    """

    settings: pd.DataFrame
    runs: pd.DataFrame
    varied: tuple[str, ...]
    best: float
    best_is_given: bool
    partial: bool

    def _label(self, setting: int) -> str:
        return ", ".join(f"{name}={self.settings.at[setting, name]}" for name in self.varied) or "as given"

    def summary(self) -> str:
        """The leading setting, and what it was measured against."""
        head = f"{counted(len(self.runs), 'run')} of {counted(len(self.settings), 'setting')}"
        head += " (interrupted, so partial)" if self.partial else ""
        first = self.settings.iloc[0]
        if not first["feasible_percent"]:
            return f"{head}. No run found anything feasible."
        source = "the given optimum" if self.best_is_given else "the best of all runs"
        return (
            f"{head}. The leader is {self._label(self.settings.index[0])}:\n{first['hit_percent']:.0f} % of "
            f"its runs reach {self.best:.6g}, {source}; their mean is {first['objective']:.6g}."
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """The share of runs that reach the best objective, for the leading settings."""
        ax, shown = new_axes(ax), self.settings.head(_MOST_PLOTTED)
        places = np.arange(len(shown))
        ax.bar_label(ax.barh(places, shown["hit_percent"]), fmt="%.0f", padding=3)
        ax.set_yticks(places, map(self._label, shown.index))
        ax.set(xlabel=f"Runs that reach {self.best:.6g} (%)", xlim=(0, 112), ylim=(len(shown) - 0.4, -0.6))
        return ax


def parameter_study(
    problem: Problem | Run,
    optimizer: Any,
    parameters: Mapping[str, Iterable[Any]],
    *,
    seeds: int | Iterable[int] = 10,
    best: float | None = None,
    stop: Stop | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> ParameterStudyResult:
    """Run every combination of an optimizer's settings on the same seeds, and rank the combinations.

    They rank by hits, then by feasible runs, by mean objective and by evaluations. Ctrl-C returns the runs
    that were finished.

    Args:
        problem: What to minimise; its scores are shared between the runs. Or a function of (optimizer, seed)
            that runs any study, and returns its figures by name. `objective` must be one of them: less is
            better, and NaN or infinity means that nothing feasible was found.
        optimizer: A name, or a dataclass of settings. With a function, it may be a selector too.
        parameters: The values to try for each setting, such as `{"population": [50, 75, 100]}`.
        seeds: How many, counted from 0, or the seeds themselves.
        best: The optimum, if it is known. By default hits are counted against the best of all runs.
        stop: Limits on each search of a `Problem`.
        n_jobs: Threads for the evaluations of a `Problem`.
        progress: Whether to draw a bar. By default it appears for a long run in a terminal or notebook.
    """
    base: Any = find_optimizer(optimizer) if isinstance(optimizer, str) else optimizer
    combinations, chosen = _combinations(base, parameters), _seeds(seeds)
    # Built first, so that a bad value is refused before any run.
    variants = [dataclasses.replace(base, **values) if values else base for values in combinations]
    if best is not None and not (is_number(best) and math.isfinite(best)):
        raise OptionError(f"best must be a finite number, not {best!r}")
    run = _runner(problem, stop, n_jobs)
    rows, partial = [], False
    with progress_bar(len(variants) * len(chosen), "Settings", unit="run", show=progress) as bar:
        try:
            # Seed by seed, so that an interrupted study has compared the settings alike.
            for seed, (number, variant) in itertools.product(chosen, enumerate(variants)):
                rows.append({**_checked(run(variant, seed)), "setting": number, "seed": seed})
                bar.update()
        except (KeyboardInterrupt, SystemError) as error:
            if not (rows and is_interrupt(error)):
                raise
            partial = True
    runs = pd.DataFrame(rows).set_index(["setting", "seed"]).astype(float).reset_index()
    runs["objective"] = runs["objective"].where(np.isfinite(runs["objective"]))
    target = float(runs["objective"].min() if best is None else best)
    return ParameterStudyResult(
        study="parameter_study",
        options={"optimizer": base, "seeds": chosen, "stop": stop},
        settings=_ranked(runs, combinations, target),
        runs=runs,
        varied=tuple(parameters),
        best=target,
        best_is_given=best is not None,
        partial=partial,
    )


def _combinations(base: Any, parameters: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    if isinstance(base, type):
        raise OptionError(f"optimizer must be an object, not a class: write {base.__name__}()")
    if not isinstance(parameters, Mapping):
        raise OptionError(f"parameters must map the names of settings to lists of values, not {parameters!r}")
    known = [field.name for field in dataclasses.fields(base)] if dataclasses.is_dataclass(base) else []
    lists = []
    for name, values in parameters.items():
        if name not in known:
            raise OptionError(f"{type(base).__name__} has no setting {name!r}. {suggestion(name, known)}")
        lists.append(list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [])
        if not lists[-1]:
            raise OptionError(f"{name} needs a list of the values to try, not {values!r}")
    return [dict(zip(parameters, values, strict=True)) for values in itertools.product(*lists)]


def _seeds(seeds: int | Iterable[int]) -> list[int]:
    if not isinstance(seeds, Iterable):
        require_whole(1, seeds=seeds)
        return list(range(seeds))
    chosen = list(seeds)
    for seed in chosen:
        require_whole(0, seed=seed)
    if not chosen or len(set(chosen)) < len(chosen):
        raise OptionError(f"seeds must be a count, or different seeds, not {seeds!r}")
    return chosen


def _runner(problem: Problem | Run, stop: Stop | None, n_jobs: int | None) -> Run:
    if not isinstance(problem, Problem):
        if not callable(problem):
            raise OptionError(f"problem must be a Problem or a function, not {type(problem).__name__}")
        if stop is not None or n_jobs is not None:
            raise OptionError("stop and n_jobs apply to a Problem; a function passes its own to its study")
        return problem
    cache = ScoreCache()

    def run(optimizer: Optimizer, seed: int) -> dict[str, float]:
        found = minimize(problem, optimizer, stop=stop, seed=seed, cache=cache, n_jobs=n_jobs, progress=False)
        if found.partial:
            raise KeyboardInterrupt
        objective = found.objective if found.feasible else math.nan
        return {
            "objective": objective,
            "n_evaluated": found.n_evaluated,
            "n_generations": found.n_generations,
        }

    return run


def _checked(figures: Any) -> Mapping[str, float]:
    if not (isinstance(figures, Mapping) and "objective" in figures):
        raise OptionError("the function must return a dict of figures, with 'objective' among them")
    for name, value in figures.items():
        if not isinstance(value, int | float | np.number | np.bool_):
            raise OptionError(f"the figure {name!r} must be a number, not {value!r}")
    return figures


def _ranked(runs: pd.DataFrame, combinations: list[dict[str, Any]], best: float) -> pd.DataFrame:
    setting, objective = runs["setting"], runs["objective"]
    by_setting = objective.groupby(setting)
    figures = pd.DataFrame(
        {
            "runs": by_setting.size(),
            "hit_percent": 100 * (objective <= best + _TIE * abs(best)).groupby(setting).mean(),
            "feasible_percent": 100 * objective.notna().groupby(setting).mean(),
            "objective": by_setting.mean(),
            "objective_std": by_setting.std(),
            "objective_best": by_setting.min(),
            "objective_worst": by_setting.max(),
        }
    )
    others = runs.drop(columns=["seed", "objective"]).groupby("setting").mean()
    values = pd.DataFrame(combinations, index=range(len(combinations)), dtype=object).loc[figures.index]
    table = values.join(figures).join(others, rsuffix="_mean")
    rising = {"hit_percent": False, "feasible_percent": False, "objective": True, "n_evaluated": True}
    keys = [key for key in rising if key in table]
    return table.sort_values(keys, ascending=[rising[key] for key in keys], kind="stable")
