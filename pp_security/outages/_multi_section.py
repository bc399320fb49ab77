"""Multi-section lines, whose sections have no breaker between them."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

from pp_security._schema import FILE_BRANCH_TABLES
from pp_security.outages._forms import Element, Outage, named_like

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def with_whole_lines(net: pandapowerNet, outages: list[Outage]) -> list[Outage]:
    """Each outage, with every branch that shares the `multi_section` label of one of its own."""
    lines: dict[object, list[Element]] = defaultdict(list)
    for table in FILE_BRANCH_TABLES:
        if "multi_section" in net[table]:
            for index, label in net[table]["multi_section"].dropna().items():
                lines[label].append((table, int(index)))
    lines.pop("", None)
    if not lines:
        return outages
    line_of = {section: sections for sections in lines.values() for section in sections}
    return [
        named_like(
            outage, dict.fromkeys(one for element in outage for one in line_of.get(element, [element]))
        )
        for outage in outages
    ]
