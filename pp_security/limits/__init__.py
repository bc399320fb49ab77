"""What is allowed: ratings and voltage limits, read and judged the same way by every study."""

from pp_security.limits._bounds import Limit, loading_limits, node_limits, voltage_limits
from pp_security.limits._interfaces import create_interface
from pp_security.limits._limits import TOLERANCE_PERCENT, USUAL_BAND_PU, Limits
from pp_security.limits._margins import required_margins
from pp_security.limits._ratings import placeholder_trafos

__all__ = [
    "TOLERANCE_PERCENT",
    "USUAL_BAND_PU",
    "Limit",
    "Limits",
    "create_interface",
    "loading_limits",
    "node_limits",
    "placeholder_trafos",
    "required_margins",
    "voltage_limits",
]
