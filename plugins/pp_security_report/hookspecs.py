"""The plugin's own extension point."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from pp_security import hookspec

if TYPE_CHECKING:
    from pp_security_report._section import Section


@hookspec
def register_report_sections() -> Iterable[Section]:
    """`Section` objects. `assess` runs every plugin's, in the order of their `position`."""
    return ()
