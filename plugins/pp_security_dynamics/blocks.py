"""What a model's diagram is written with, besides the methods of its `Unit`.

`diagram(p, u)` is called once for all units that have the model, with their parameters as arrays. Arithmetic
on signals is recorded for the simulator, and evaluated at once for the initial state. A model that does not
start at rest is refused. `if` works on parameters, and `pick` on signals.

| Kind | Reads | Gives |
|---|---|---|
| exciter | `u.efd0`, `u.ifd`, `u.control("stabiliser", 0.0)` | Returns the field voltage |
| governor | `u.pm0`, `u.slip`, `u.step` | Returns the mechanical power |
| stabiliser | `u.slip`, `u.pm`, `u.frequency()` | Returns its signal |
| electrical | `u.ip0`, `u.iq0` | Returns both current commands |
| plant | `u.p_ref0`, `u.q_ref0` | Returns both references |
| machine | `u.v0`, `u.i0` | Calls `u.connect`, `u.field` and `u.drive` |
| converter, load | `u.v0`, `u.i0` | Calls `u.inject` or `u.admit` |
"""

from pp_security_dynamics._diagrams.blocks import between, curve, deadband, ramp, rectifier, saturation
from pp_security_dynamics._diagrams.signals import Signal, greater, initial, lesser, pick, root
from pp_security_dynamics._diagrams.unit import Unit

__all__ = [
    "Signal",
    "Unit",
    "between",
    "curve",
    "deadband",
    "greater",
    "initial",
    "lesser",
    "pick",
    "ramp",
    "rectifier",
    "root",
    "saturation",
]
