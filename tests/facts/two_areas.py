"""A small study of the two-area system."""

import pp_security_dynamics as dyn

FAULT = dyn.Fault(8, duration_s=0.1, trip="line 9")
OTHER = dyn.Fault(7, duration_s=0.05, trip="line 7")
SMALL = {"disturbances": FAULT, "candidates": "bus 7, line 5, line 6", "end_s": 11}
