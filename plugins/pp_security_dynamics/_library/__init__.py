"""The built-in models. They reach the simulator through the same hook as a third party's."""

from pp_security_dynamics._library import exciters, governors, inverters, loads, machines, stabilisers

BUILT_IN = tuple(
    model for part in (machines, exciters, governors, stabilisers, inverters, loads) for model in part.MODELS
)
