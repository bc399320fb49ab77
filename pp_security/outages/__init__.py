"""Outages as users write them, the lists that studies run, and what an outage takes out."""

from pp_security.outages._files import read_outages as read_outages
from pp_security.outages._forms import (
    OUTAGE_TABLES,
    Outage,
    as_outage,
    check_outages,
    net_table,
    outage_label,
    outage_name,
)
from pp_security.outages._forms import is_outage as is_outage
from pp_security.outages._lists import Outages, create_outage, prepare_outages, resolve_outages
from pp_security.outages._lists import outage_lists as outage_lists
from pp_security.outages._lists import stored_outages as stored_outages
from pp_security.outages._psse.files import load_monitored
from pp_security.outages._sets import Elements, elements_in_service, select_outages, single_elements
from pp_security.outages._switching import net_after

__all__ = [
    "OUTAGE_TABLES",
    "Elements",
    "Outage",
    "Outages",
    "as_outage",
    "check_outages",
    "create_outage",
    "elements_in_service",
    "load_monitored",
    "net_after",
    "net_table",
    "outage_label",
    "outage_name",
    "prepare_outages",
    "resolve_outages",
    "select_outages",
    "single_elements",
]
