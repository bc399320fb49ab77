"""From a parsed case to an ordinary pandapower net."""

from pp_security_formats._assembly.net import build_net

__all__ = ["build_net"]
