"""The plugin's own extension points. A thing is known by its `name`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from pp_security import hookspec

if TYPE_CHECKING:
    from pp_security_contingency._selection.selectors import Selector
    from pp_security_contingency._severity.indices import SeverityIndex


@hookspec
def register_severity_indices() -> Iterable[SeverityIndex]:
    """Objects with `name` and `severity(states)`, which `contingencies(index=)` chooses by name."""
    return ()


@hookspec
def register_outage_selectors() -> Iterable[Selector]:
    """Objects with `name` and `select(scan)`, which `contingencies(selector=)` chooses by name."""
    return ()
