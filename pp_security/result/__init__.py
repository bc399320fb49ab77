"""The base of every study's result, and its export."""

from pp_security.result._base import Result, new_axes, read_result
from pp_security.result._sheets import readable

__all__ = ["Result", "new_axes", "read_result", "readable"]
