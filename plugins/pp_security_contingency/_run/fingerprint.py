"""Digests of all that decides a run's rows, by which a checkpoint is matched to its run."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_security import Grid, Solver
from pp_security.limits import Limits
from pp_security.solver.kernels import PV, REF
from pp_security_contingency._run.evaluation import Assessor

_DEEPEST = 6


class Fingerprint(NamedTuple):
    inputs: str
    attributes: str  # of a plugin's index or selector, which may change as it runs
    first_format: str

    @staticmethod
    def of(assessor: Assessor, *choices: Any) -> Fingerprint:
        engine = assessor.engine
        switches = engine.grid.net.switch.reindex(columns=["bus", "element", "et", "type", "closed", "in_ka"])
        inputs = [engine.grid, switches, engine.settings, engine.limits, assessor.baseline.normal]
        inputs += [engine.elements, assessor.candidates, *choices]
        if engine.settings.flow.regulate and engine.grid.has_regulators:
            ladders = engine.devices and engine.devices.intact.ladders
            inputs += [engine.settings.flow.regulator_kinds, engine.grid.regulators, ladders]
        return Fingerprint(
            _digest(inputs, attributes=False),
            _digest(choices, attributes=True),
            _first_format(assessor, choices),
        )


def _digest(value: Any, *, attributes: bool) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(value, attributes, _DEEPEST):
        digest.update(piece if isinstance(piece, bytes) else f"{piece};".encode(errors="replace"))
    return digest.hexdigest()


def _rounded(values: np.ndarray) -> bytes:
    """Numbers are rounded, so that a net saved as JSON still fits."""
    numbers = np.ascontiguousarray(values).view(float).round(9).astype(np.float32) + 0
    return np.where(np.isnan(numbers), np.float32("nan"), numbers).tobytes()


def _pieces(value: Any, attributes: bool, depth: int) -> Iterator[bytes | str]:
    if isinstance(value, np.ndarray) and value.dtype.kind != "O":
        yield _rounded(value + np.float64(0)) if value.dtype.kind in "fc" else value.tobytes()
    elif value is None or isinstance(value, str | int | float | np.generic):
        yield f"{value:.9g}" if isinstance(value, float) else str(value)
    elif depth:
        for part in _parts(value, attributes):
            yield from _pieces(part, attributes, depth - 1)


def _parts(value: Any, attributes: bool) -> list[Any]:
    if isinstance(value, Mapping) and isinstance(value.get("bus"), pd.DataFrame):
        value = Grid.of(value)
    if isinstance(value, Grid):
        groups = (value.branches, value.injections, value.sources, value.shunts)
        arrays = [getattr(group, field.name) for group in groups for field in dataclasses.fields(group)]
        return [value.base_mva, value.buses.to_numpy(), value.bus_node, value.shunt_branch, *arrays]
    if isinstance(value, Limits):
        parts = [value.rating_mva, value.per_rating, value.by_current, value.checks["threshold"].to_numpy()]
        if len(interfaces := value.interfaces):
            parts += [interfaces.rating_mw, interfaces.of_ends.indptr, interfaces.of_ends.indices]
        return parts
    if isinstance(value, pd.DataFrame | pd.Series):
        return [value.astype(object).where(value.notna(), None).to_csv(float_format="%.9g")]
    if isinstance(value, Mapping):
        return [part for pair in value.items() for part in pair]
    if isinstance(value, list | tuple | range | np.ndarray | pd.Index):
        return [len(value), *value]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("pp_security"):
        # `regulate` only counts for a net that has regulators, and is added with those.
        names = (field.name for field in dataclasses.fields(value) if field.name != "regulate")
        return [type(value).__name__, *(getattr(value, name) for name in names)]
    name = getattr(value, "name", type(value).__name__)
    if not attributes:
        return [name]
    cells = [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()]
    slots = [getattr(value, slot, None) for slot in getattr(type(value), "__slots__", ())]
    code = getattr(value, "__code__", None)
    return [
        name,
        *cells,
        *slots,
        code and repr((code.co_code, code.co_consts)),
        dict(getattr(value, "__dict__", {})),
    ]


def _first_format(assessor: Assessor, choices: tuple[Any, ...]) -> str:
    """The digest that format 1 has. It saw too little, so such a file also needs its sample to agree."""
    engine, digest = assessor.engine, hashlib.sha256()
    limits, flow, n = engine.limits, engine.settings.flow, engine.grid.n_nodes
    system, n_series = engine.system, len(engine.system.controls.series_nodes)
    size, kind = n + n_series, engine.system.kind[: n + n_series].copy()
    n_shared, shares = 0, np.empty(0)
    if flow.distributed_slack:
        n_shared, shares = _first_format_shares(engine.base)
        kind[engine.losses.graph.is_slack[:size]] = REF

    def padded(values: np.ndarray, blank: Any, length: int = size) -> np.ndarray:
        return np.concatenate([values[:length], np.full((n_shared, *values.shape[1:]), blank, values.dtype)])

    per_mva, by_current = 1 / limits.rating_mva**2, limits.by_current[:, None]
    for values in (
        padded(system.y, 0, int(system.pattern.y_start[size])),
        padded(system.power, 0),
        padded(system.vm_set, 1),
        padded(system.q_limits, [-np.inf, np.inf]),
        padded(engine.reactances.slack_angle, 0),
        shares,
        np.stack([per_mva, by_current / limits.rated_current**2, ~by_current * per_mva], axis=1),
        np.concatenate([limits.allowed_percent, *limits.vm_pu.T]),
        np.array(engine.settings.band_pu),
    ):
        digest.update(_rounded(values))
    digest.update(assessor.candidates.tobytes() + engine.effects.ends.tobytes() + padded(kind, PV).tobytes())
    settings = (
        f"Settings(solver={engine.settings.solver!r}, enforce_q_lims={flow.enforce_q_lims}, "
        f"release_q_lims={flow.release_q_lims}, distributed_slack={flow.distributed_slack})"
    )
    described = ", ".join(repr(_first_format_choice(choice)) for choice in choices)
    digest.update(f"[{engine.elements!r}, {settings}, {described}]".encode())
    # It did not know these options, so it cannot be of a run that has them.
    return "" if flow.redispatches or flow.islands == "live" or flow.regulate else digest.hexdigest()


def _first_format_shares(base: Solver) -> tuple[int, np.ndarray]:
    """It had a control node for each island with a slack and weights, and a share for each weighted node."""
    grid, state, island = base.grid, base.state, base.islands
    nodes = np.concatenate([grid.sources.node, grid.injections.node])
    given = np.concatenate([grid.sources.slack_weight, grid.injections.slack_weight])
    weights = np.bincount(nodes, given * np.concatenate([state.source_on, state.injection_on]), grid.n_nodes)
    weighted = np.unique(nodes[given != 0])
    with_slack = np.unique(island[grid.sources.node[grid.sources.is_slack & state.source_on]])
    groups = [weights[weighted[island[weighted] == label]] for label in with_slack]
    shares = [group / group.sum() for group in groups if group.sum() > 0]
    return len(shares), np.concatenate([np.empty(0), *shares])


def _first_format_choice(choice: Any) -> Any:
    if hasattr(choice, "name"):
        fields = dataclasses.fields(choice) if dataclasses.is_dataclass(choice) else ()
        return [choice.name, *(_first_format_choice(getattr(choice, field.name)) for field in fields)]
    return type(choice).__name__ if " at 0x" in repr(choice) else repr(choice)
