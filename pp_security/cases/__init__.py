"""The bundled test systems.

Each is a folder under `data`, and needs no code. `case.toml` has its `title`, `description` and `credit`, and
optionally `sn_mva`, `vn_kv`, `f_hz` and `[format_versions]`. `bus.csv` and `branch.csv` go to `from_tables`.
`capacitor.csv` has `capacitor`, `bus`, `b_step_mvar`, `step` and `max_step`. Any other `NAME.csv` becomes the
extra table `net.NAME`.

With `layout = "elements"`, each row of `NAME.csv` is instead one call of pandapower's `create_NAME`.
"""

from pp_security.cases._catalog import CaseInfo, describe, load, names
from pp_security.cases._per_unit import from_tables

__all__ = ["CaseInfo", "describe", "from_tables", "load", "names"]
