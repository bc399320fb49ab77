"""What a model's diagram is written with, besides the methods of its `Unit`."""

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
