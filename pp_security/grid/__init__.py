"""A pandapower net as arrays, and the way back to the user's indices."""

from pp_security.grid._elements import Branches, Elements, Injections, Shunts, Sources
from pp_security.grid._grid import Grid

__all__ = ["Branches", "Elements", "Grid", "Injections", "Shunts", "Sources"]
