"""The extension point: what an area method is, and how one is found and called."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pp_security import OptionError, PluginError, hookspec
from pp_security.checks import is_number, require_whole
from pp_security.errors import listing, suggestion
from pp_security.registry import default_registry
from pp_security_areas._linear.model import QVModel


@dataclass(frozen=True)
class Partition:
    """What an area method returns. Arrays have one entry per position of the `QVModel`.

    Attributes:
        area: A whole number for each area, and -1 where there is none. Areas keep the order of their numbers.
        pilot_score: Higher for a better pilot. None leaves the ranking to `voltage_areas`.
        columns: More columns for the table of areas, each as a mapping from the area's number to a value.
        details: Findings about the run, such as a threshold that the method chose.
    """

    area: np.ndarray
    pilot_score: np.ndarray | None = None
    columns: Mapping[str, Mapping[int, Any]] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)


AreaMethod = Callable[..., Partition]


class Hooks:
    @hookspec
    def register_area_methods(self) -> Iterable[AreaMethod]:
        """Functions `method(model: QVModel, *, options) -> Partition`, which `method=` chooses by name."""
        return ()


def find_method(method: str | AreaMethod) -> AreaMethod:
    found = default_registry().get("register_area_methods", method, kind="area method")
    if not callable(found):
        raise OptionError(f"method must be a name or a function, not {method!r}")
    return found


def method_name(method: AreaMethod) -> str:
    return str(getattr(method, "name", None) or getattr(method, "__name__", type(method).__name__))


def method_settings(method: AreaMethod, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that are not None, over the method's defaults. One that it does not take is refused."""
    parameters = list(inspect.signature(method).parameters.values())[1:]
    named = {p.name: p.default for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    given = {name: value for name, value in options.items() if value is not None}
    if len(named) == len(parameters):
        for name in given.keys() - named.keys():
            raise OptionError(
                f"the area method {method_name(method)!r} has no option {name!r}. {suggestion(name, named)}"
            )
    for name, value in (named | given).items():
        if value is inspect.Parameter.empty:
            raise OptionError(f"the area method {method_name(method)!r} needs the option {name!r}")
    return named | given


def run_method(method: AreaMethod, model: QVModel, options: Mapping[str, Any]) -> Partition:
    """Call a method, and check that what it returns can be used."""
    settings = method_settings(method, options)
    require_whole(1, optional=True, n_areas=settings.get("n_areas"))
    found = method(model, **settings)
    if not isinstance(found, Partition):
        raise PluginError(f"the area method {method_name(method)!r} must return a Partition")
    area, score = np.asarray(found.area), found.pilot_score
    if area.shape != (len(model),) or area.dtype.kind not in "iu":
        raise PluginError(f"the area method {method_name(method)!r} must give a whole number per position")
    if score is not None and np.shape(score) != area.shape:
        raise PluginError(f"the area method {method_name(method)!r} must give a pilot score per position")
    score = None if score is None else np.asarray(score, dtype=float)
    return Partition(np.maximum(area.astype(np.int64), -1), score, found.columns, found.details)


def require_threshold(name: str, value: Any) -> None:
    if not (is_number(value) and 0 < value <= 1):
        raise OptionError(f"{name} must be above 0 and at most 1, not {value!r}")


def nearest_threshold(name: str, trials: Mapping[float, np.ndarray], n_areas: int) -> float:
    """Of the thresholds that give `n_areas` areas, the one that covers most buses."""
    counts = {value: len(np.unique(area[area >= 0])) for value, area in trials.items()}
    fitting = [value for value, count in counts.items() if count == n_areas]
    if not fitting:
        nearest = sorted(set(counts.values()), key=lambda count: abs(count - n_areas))[:6]
        reached = listing(sorted(nearest))
        raise OptionError(
            f"no {name} that was tried gives n_areas={n_areas}; the nearest counts are {reached}. "
            "The default method gives any number up to that of the sources"
        )
    return float(max(fitting, key=lambda value: (trials[value] >= 0).sum()))
