"""A contract check for a severity index. It raises `PluginError` with the rule that is broken."""

from __future__ import annotations

import copy
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from pp_security import Grid, PluginError, cases
from pp_security.testing import changed_entries
from pp_security_contingency._severity.indices import SeverityIndex
from pp_security_contingency._severity.margin import MarginIndex
from pp_security_contingency._study import contingencies, find_index

if TYPE_CHECKING:
    from pandapower import pandapowerNet

__all__ = ["check_index"]

_TOLERANCE = 1e-6


def check_index(index: str | SeverityIndex | MarginIndex, net: pandapowerNet | None = None) -> None:
    """Rate the outages of a small net with an index, or the one of that name, and check its conduct.

    Args:
        index: The index or its registered name.
        net: A small net that suits the index. By default a 14-bus grid with a radial load, and with
            rated and unrated branches.
    """
    found = find_index(index)
    subject = f"the severity index {found.name!r}"

    @contextmanager
    def must(rule: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise PluginError(f"{subject} must {rule}: {type(error).__name__}: {error}") from error

    def require(holds: object, rule: str) -> None:
        if not holds:
            raise PluginError(f"{subject} must {rule}")

    def rated(rating: Any = found, **options: Any) -> dict[Any, float]:
        table = contingencies(grid, index=rating, progress=False, **options).cases
        return dict(zip(table["outage"], table["severity"], strict=True))

    def same(one: dict[Any, float], other: dict[Any, float]) -> bool:
        return np.allclose([one[key] for key in other], list(other.values()), _TOLERANCE, _TOLERANCE)

    grid, settings = (
        Grid(_sample_net() if net is None else net),
        copy.deepcopy(getattr(found, "__dict__", {})),
    )
    with must("rate every outage of a branch or generator, islanding ones too"):
        together = rated(elements=["line", "trafo", "trafo3w", "impedance", "gen"])
    changed = changed_entries(settings, getattr(found, "__dict__", {}))
    require(not changed, f"hold only settings, but a run changed: {', '.join(changed)}")
    require(np.isfinite(list(together.values())).any(), "give finite numbers")
    with must("rate a case that comes alone"):
        alone = {
            outage: rated(outages=[outage])[outage]
            for outage in list(together)[:: max(len(together) // 8, 1)]
        }
    require(same(together, alone), "give a case the same number whatever others come with it")
    with must("rate the outage of a bus"):
        rated(elements="bus")
    with must("survive pickling, so that it can run on a cluster"):
        again = rated(pickle.loads(pickle.dumps(found)), outages=list(together), n_jobs=2)
    require(same(together, again), "give the same numbers in a second run")
    with must("rate estimates, which screening gives it"):
        rated(order=2, selector="screening", max_evaluations=60)


def _sample_net() -> pandapowerNet:
    import pandapower as pp

    net = cases.load("ieee14")
    net.line["rating_mva"] = np.where(np.arange(len(net.line)) % 3, 40.0, np.nan)
    spur = pp.create_bus(net, net.bus.vn_kv[14], index=99)
    pp.create_impedance(net, 14, spur, rft_pu=0.01, xft_pu=0.05, sn_mva=100)
    pp.create_load(net, spur, p_mw=25, q_mvar=10)
    return net
