"""Selectors: which cases get solved."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from pp_security import OptionError
from pp_security.errors import suggestion
from pp_security.registry import default_registry
from pp_security.search import Optimizer, find_optimizer
from pp_security_contingency._run.scan import Scan
from pp_security_contingency._selection.optimizing import Optimizing
from pp_security_contingency._selection.screening import Screening

_HOOK = "register_outage_selectors"
_MOST_CASES_TO_EXHAUST = 5000
# Costa tuned on 41 branches and on 1,340; this lies between them.
_MOST_CANDIDATES_OF_A_SMALL_GRID = 200


@runtime_checkable
class Selector(Protocol):
    """Chooses the cases to solve. It holds settings only."""

    @property
    def name(self) -> str:
        """What users choose it by."""

    def select(self, scan: Scan) -> None:
        """Pass cases to `scan.evaluate` until done. The scan keeps the worst."""


@dataclass(frozen=True)
class Exhaustive:
    """Every case."""

    name: str = "exhaustive"

    def select(self, scan: Scan) -> None:
        scan.evaluate_all()


@dataclass(frozen=True)
class Auto:
    """Exhaustive for single outages and for small spaces, and screening otherwise."""

    name: str = "auto"

    def select(self, scan: Scan) -> None:
        affordable = scan.max_evaluations or _MOST_CASES_TO_EXHAUST
        (Exhaustive() if scan.order == 1 or scan.size <= affordable else Screening()).select(scan)


@dataclass(frozen=True)
class Genetic:
    """Costa's genetic algorithm, with the published preset that suits the index, the order and the grid."""

    name: str = "genetic"

    def select(self, scan: Scan) -> None:
        quantity = "voltage" if scan.index_name.startswith(("voltage", "margin")) else "flow"
        large = scan.order > 1 and len(scan.candidates) > _MOST_CANDIDATES_OF_A_SMALL_GRID
        preset = f"genetic_{'large' if large else 'ieee30'}_{quantity}_n{min(scan.order, 2)}"
        Optimizing(find_optimizer(preset)).select(scan)


def find_selector(choice: Any) -> Selector:
    """A selector or an optimizer, by name or as an object."""
    registry = default_registry()
    if isinstance(choice, str) and choice not in (names := registry.names(_HOOK)):
        if choice not in (optimizers := registry.names("register_optimizers")):
            raise OptionError(f"unknown selector {choice!r}. {suggestion(choice, {*names, *optimizers})}")
        choice = find_optimizer(choice)
    found = registry.get(_HOOK, choice, kind="selector")
    if isinstance(found, type) or not isinstance(found, Selector | Optimizer):
        raise OptionError(
            f"selector must be a name, an optimizer, or an object with `name` and `select`, not {found!r}"
        )
    return found if isinstance(found, Selector) else Optimizing(found)
