"""How the grid responds in a power flow, and the one rule by which a study's options are settled."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, ParamSpec, TypeAlias, TypeVar, get_args

import numpy as np

from pp_security.errors import OptionError, suggestion

__all__ = ["Flow", "FlowOptions", "resolve_flow", "takes_flow"]

P = ParamSpec("P")
R = TypeVar("R")

Balance = Literal["slack", "max_p_mw", "headroom", "slack_weight"]
Islands = Literal["dead", "live"]
RegulatorKind = Literal["remote", "taps", "shunts", "phase"]

# The fields that studies also take as keywords of their own.
_KEYWORDS = ("enforce_q_lims", "release_q_lims", "distributed_slack")
# The fields that `pp.set_user_pf_options` can switch on.
_STORED = ("enforce_q_lims", "distributed_slack")


@dataclass(frozen=True, kw_only=True)
class FlowOptions:
    """How the grid responds. The defaults are those of pandapower's runpp.

    Attributes:
        enforce_q_lims: Hold generators at their reactive limits.
        release_q_lims: Let a generator at a limit regain control when its voltage crosses the set point.
        distributed_slack: Share the imbalance of the scheduled powers by `slack_weight`.
        balance: Who makes up what an outage changes: the "slack", or all units within their P limits, in
            proportion to "max_p_mw", to their "headroom" or to "slack_weight".
        islands: Whether a part without a slack is "dead", or "live" if it has load and a unit to supply it.
        regulate: Whether regulators act, or which: units that hold a "remote" bus, "taps", "shunts" and
            "phase" shifters.
    """

    enforce_q_lims: bool = False
    release_q_lims: bool = False
    distributed_slack: bool = False
    balance: Balance = "slack"
    islands: Islands = "dead"
    regulate: bool | Sequence[RegulatorKind] = False

    def __post_init__(self) -> None:
        for name in _KEYWORDS:
            if (value := getattr(self, name)) not in (True, False) or np.ndim(value):
                raise OptionError(f"{name} must be True or False, not {value!r}")
            object.__setattr__(self, name, bool(value))
        for name, choices in (("balance", get_args(Balance)), ("islands", get_args(Islands))):
            if not isinstance(value := getattr(self, name), str) or value not in choices:
                raise OptionError(f"{name} cannot be {value!r}. {suggestion(value, choices)}")
        object.__setattr__(self, "regulate", _regulate(self.regulate))

    @property
    def regulator_kinds(self) -> frozenset[str]:
        """The kinds of regulator that act."""
        if isinstance(self.regulate, bool):
            return frozenset(get_args(RegulatorKind) if self.regulate else ())
        return frozenset(self.regulate)

    @property
    def redispatches(self) -> bool:
        """Whether the units, and not the slack alone, make up what an outage changes."""
        return self.balance != "slack"

    @property
    def may_share(self) -> bool:
        """Whether anything but a slack may take an imbalance."""
        return self.redispatches or self.distributed_slack or self.islands == "live"


def _regulate(given: Any) -> bool | tuple[str, ...]:
    """True, False, or the kinds in a fixed order, so that equal choices compare equal."""
    if isinstance(given, bool | np.bool_):
        return bool(given)
    known = get_args(RegulatorKind)
    kinds = list(given) if isinstance(given, list | tuple | set | frozenset) else [given]
    for kind in kinds:
        if not isinstance(kind, str) or kind not in known:
            raise OptionError(
                f"regulate is True, False or kinds of regulator, not {kind!r}. {suggestion(kind, known)}"
            )
    chosen = tuple(kind for kind in known if kind in kinds)
    return bool(chosen) if len(chosen) in (0, len(known)) else chosen


Flow: TypeAlias = FlowOptions | Mapping[str, Any] | Literal["runpp", "realistic"] | None
"""The annotation for a `flow` option."""

_PRESETS = {
    "runpp": FlowOptions(),
    "realistic": FlowOptions(
        enforce_q_lims=True, release_q_lims=True, balance="max_p_mw", islands="live", regulate=True
    ),
}
_FIELDS = [field.name for field in dataclasses.fields(FlowOptions)]


def resolve_flow(
    net: Any, flow: Flow = None, default: Flow = "runpp", **keywords: bool | None
) -> FlowOptions:
    """The options in force. Each source overrides those before it:

    1. the study's `default`;
    2. what `pp.set_user_pf_options` has switched on in the net;
    3. `flow`, of which a mapping sets only the fields that it names;
    4. the `keywords` that are not None.

    Args:
        net: A net, a `Grid`, or a `Solver`, whose own options stand in for the first two.
        flow: What the user gave.
        default: The study's own choice, over the preset "runpp".
        keywords: Single fields.
    """
    if isinstance(own := getattr(net, "flow", None), FlowOptions):
        fields: dict[str, Any] = _fields_of(own)
    else:
        stored = net.get("user_pf_options") if isinstance(net, Mapping) else getattr(net, "options", None)
        fields = _fields_of(default) | {name: True for name in _STORED if (stored or {}).get(name)}
    given: dict[str, Any] = {name: value for name, value in keywords.items() if value is not None}
    return FlowOptions(**(fields | _fields_of(flow) | given))


def _fields_of(flow: Flow) -> dict[str, Any]:
    if flow is None:
        return {}
    if isinstance(flow, str):
        if flow not in _PRESETS:
            raise OptionError(f"flow has no preset {flow!r}. {suggestion(flow, _PRESETS)}")
        flow = _PRESETS[flow]
    if isinstance(flow, FlowOptions):
        return dict(vars(flow))
    if not isinstance(flow, Mapping):
        raise OptionError(f"flow must be a FlowOptions, a mapping of its fields or a preset, not {flow!r}")
    # A result's JSON names the class beside the fields.
    fields = {str(name).replace("-", "_"): value for name, value in flow.items() if name != "type"}
    for name in fields:
        if name not in _FIELDS:
            raise OptionError(f"flow has no field {name!r}. {suggestion(name, _FIELDS)}")
    return fields


def takes_flow(default: Flow = "runpp") -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Settle the `flow` of a study, or of a constructor, that takes the net first. Put it under `@study`.

    The function gets a `FlowOptions` as `flow`, and its result records that. If it also has the keywords
    `enforce_q_lims`, `release_q_lims` or `distributed_slack`, they count only when the caller gives them.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        names = list(inspect.signature(function).parameters)
        place = 1 if names[0] == "self" else 0
        keywords = [name for name in _KEYWORDS if name in names]

        @functools.wraps(function)
        def run(*args: Any, **kwargs: Any) -> Any:
            net = args[place] if len(args) > place else kwargs.get(names[place])
            given = {name: kwargs.get(name) for name in keywords}
            flow = resolve_flow(net, kwargs.get("flow"), default, **given)
            if hasattr(net, "try_solve"):
                # A solver has its options built in, and the result must not claim others.
                flow = net.flow  # type: ignore[union-attr]
            settled: dict[str, Any] = {"flow": flow} | {name: getattr(flow, name) for name in keywords}
            result: Any = function(*args, **(kwargs | settled))
            if dataclasses.is_dataclass(result) and hasattr(result, "options"):
                return dataclasses.replace(result, options=settled | dict(result.options))  # type: ignore[type-var]
            return result

        return run

    return decorate
