"""Rebuilding the objects in a pandapower file, from a closed list.

pandapower's decoder imports whatever module a record names, fetches any function from it, lets a table
name another file to open, and accepts attribute names that a controller's `repr` later passes to `exec`.
Every record comes here instead.
"""

from __future__ import annotations

import enum
import importlib
import json
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.io_utils import FromSerializableRegistry, JSONSerializableClass

from pp_security.errors import FileError, listing, warn
from pp_security.readers import empty_net
from pp_security_formats._limits import cell_limit

_PANDAPOWER_CLASSES = re.compile(r"pandapower\.(control|timeseries|protection)(\.[a-z]\w*)*", re.IGNORECASE)
_NUMPY_SCALARS = re.compile(r"(u?int|float)(8|16|32|64)|u?intc|u?longlong")
_NUMPY_FUNCTIONS = {"max", "min", "amax", "amin", "sum", "mean", "median", "std", "abs", "absolute"}
_CONTAINERS = {"tuple": tuple, "set": set, "frozenset": frozenset, "complex": complex}
_DTYPE = re.compile(
    r"(u?int|float|complex)\d{0,3}|bool(ean)?|object|category|str(ing)?"
    r"|(datetime|timedelta)64\[[\w, /+:-]+\]",
    re.IGNORECASE,
)
_TABLE_KEYS = {"orient", "dtype", "typ", "is_multiindex", "is_multicolumn"}
_TABLE_KEYS |= {"index_name", "index_names", "column_name", "column_names"}
# What an empty net weighs, in cells.
_NET_CELLS = 100_000
_SPLINES = ("SplineCharacteristic", "LogSplineCharacteristic")


class Unbuilt(dict):
    """The record of an object that was not built. Saving the net writes it back as it was."""


class Decoder:
    """Decodes the JSON of one file, and remembers what it left unbuilt."""

    def __init__(self, source: Path) -> None:
        self._source = source
        self._cells_left = cell_limit(source.stat().st_size)
        self._unbuilt: set[str] = set()
        self._inside_object = 0

    def loads(self, text: str) -> Any:
        return json.loads(text, object_hook=self._revive)

    def report(self) -> None:
        if self._unbuilt:
            warn(
                f"{self._source}: {listing(sorted(self._unbuilt))} is kept as plain data and will not run, "
                "because reading a file imports nothing. To get such a class, import it before reading"
            )

    def _revive(self, record: Any, **_: Any) -> Any:
        if isinstance(record, Unbuilt) or not isinstance(record, dict):
            return record
        if "_module" not in record or "_class" not in record:
            return record
        module, name = str(record["_module"]), str(record["_class"])
        package = module.partition(".")[0]
        extras = {key: value for key, value in record.items() if key not in ("_module", "_class", "_object")}
        content = record.get("_object", extras)
        if name == "pandapowerNet" and package == "pandapower":
            return self._net(content)
        if name in ("DataFrame", "Series") and package == "pandas":
            return self._table(name, content, extras)
        if name in ("function", "method"):
            return self._function(record, module, content)
        if package == "numpy":
            return self._numpy(name, content)
        if package == "builtins" and name in _CONTAINERS:
            return _CONTAINERS[name](content)
        if package == "pandas" and name.endswith("Index") and isinstance(content, list):
            return pd.DatetimeIndex(content) if name == "DatetimeIndex" else pd.Index(content)
        if (module, name) == ("networkx", "MultiGraph") or module == "shapely":
            return self._by_pandapower(module, name, content, {})
        if (package, name) == ("geopandas", "GeoDataFrame"):
            return self._geodata(content, extras)
        return self._instance(record, module, name, content)

    def _refuse(self, what: str) -> FileError:
        return FileError(f"{self._source}: {what}, which no net needs. The file is not opened")

    def _spend(self, cells: int) -> None:
        """Count what is about to be built, since a table is padded to its widest row."""
        self._cells_left -= cells
        if self._cells_left < 0:
            raise FileError(f"{self._source} expands to more cells than the limit for a file of its size")

    def _by_pandapower(self, module: str, name: str, content: Any, extras: dict[str, Any]) -> Any:
        builder = FromSerializableRegistry(content, extras, self._revive)
        builder.module_name, builder.class_name = module, name
        return builder.from_serializable()

    def _net(self, content: Any) -> Any:
        content = self.loads(content) if isinstance(content, str) else content
        if isinstance(content, pandapowerNet):
            return content
        self._spend(_NET_CELLS)
        net = empty_net()
        # Nets from before format versions must not pass for current ones.
        if "format_version" not in content and "version" in content:
            net.format_version = content["version"]
        net.update({key: value for key, value in content.items() if not key.startswith("_")})
        return net

    def _table(self, name: str, content: Any, extras: dict[str, Any]) -> Any:
        if not isinstance(content, str) or not content.lstrip().startswith(("{", "[")):
            raise self._refuse(f"a table refers to {str(content)[:80]!r} in place of its rows")
        if unknown := sorted(extras.keys() - _TABLE_KEYS):
            raise self._refuse(f"a table has the setting {listing(unknown)}")
        dtypes = extras.get("dtype", {})
        for dtype in dtypes.values() if isinstance(dtypes, dict) else [dtypes]:
            self.check_dtype(dtype)
        self._spend(_padded_cells(json.loads(content), extras.get("orient") == "split"))
        # Without this, pandas turns a number under a name such as "clearing_time" into a date.
        if name == "DataFrame" and isinstance(dtypes, dict) and dtypes:
            extras["convert_dates"] = [c for c, dtype in dtypes.items() if dtype.startswith("datetime")]
            extras["keep_default_dates"] = False
        return self._by_pandapower("pandas", name, content, extras)

    def check_dtype(self, dtype: Any) -> None:
        if not _DTYPE.fullmatch(str(dtype)):
            raise self._refuse(f"a column has the type {str(dtype)[:80]!r}")

    def _geodata(self, content: Any, extras: dict[str, Any]) -> pd.DataFrame:
        """Version 2 kept geodata in GeoDataFrames, whose plain columns hold the same coordinates."""
        features = json.loads(content)["features"]
        index = [int(feature["id"]) for feature in features]
        columns = [column for column in extras.get("columns", ()) if column != "geometry"]
        self._spend(_padded_cells([dict.fromkeys(columns), *(f["properties"] for f in features)], False))
        table = pd.DataFrame([feature["properties"] for feature in features], index, columns or None)
        shapes = [feature.get("geometry") or {} for feature in features]
        if shapes and all(shape.get("type") == "Point" for shape in shapes):
            table[["x", "y"]] = [shape["coordinates"][:2] for shape in shapes]
        elif shapes and all(shape.get("type") == "LineString" for shape in shapes):
            table["coords"] = pd.Series([shape["coordinates"] for shape in shapes], index)
        return table

    def _numpy(self, name: str, content: Any) -> Any:
        if name == "array":
            items = [self._revive(item) for item in content]
            # An array of texts gives each the room of the longest.
            cells = np.array(items, dtype=object).ravel()
            self._spend(len(cells) * max((len(cell) for cell in cells if isinstance(cell, str)), default=1))
            return np.array(items)
        if name in ("bool", "bool_"):
            return content in (True, "true")
        if _NUMPY_SCALARS.fullmatch(name):
            return getattr(np, name)(content)
        raise self._refuse(f"it asks for numpy.{name}")

    def _function(self, record: dict[str, Any], module: str, name: Any) -> Any:
        if module.partition(".")[0] == "numpy" and name in _NUMPY_FUNCTIONS:
            return getattr(np, name)
        if not self._inside_object:
            raise self._refuse(f"it asks for the function {module}.{name}")
        self._unbuilt.add(f"{module}.{name}")
        return Unbuilt(record)

    def _instance(self, record: dict[str, Any], module: str, name: str, content: Any) -> Any:
        kind = _known_class(module, name)
        if kind is not None and issubclass(kind, enum.Enum):
            return kind(content)
        content = record.get("_state", content)
        if not isinstance(content, dict) and not (isinstance(content, str) and content.startswith("{")):
            raise self._refuse(f"it asks for {module}.{name}")
        if kind is None:
            self._unbuilt.add(f"{module}.{name}")
            return Unbuilt(record)
        self._inside_object += 1
        state = self.loads(content) if isinstance(content, str) else dict(content)
        self._inside_object -= 1
        if isinstance(state, JSONSerializableClass | Unbuilt):
            # Version 2.1 wrapped each controller's record in a second one.
            return state
        for key in ("net", "_init"):
            state.pop(key, None)
        if odd := [key for key in state if not key.isidentifier() or key.startswith("__")]:
            raise self._refuse(f"a {name} has the attribute {odd[0][:80]!r}")
        if name in _SPLINES:
            # A spline's interpolator is not saved. The first call makes a new one.
            state["_interpolator"] = None
            if "kind" not in state:
                state.setdefault("kwargs", {})
                state.setdefault("interpolator_kind", "Pchip" if name.startswith("Log") else "interp1d")
        return kind.from_dict(state)


def _padded_cells(table: Any, is_split: bool) -> int:
    """The size of the rectangle that holds a table in any of pandas' JSON forms."""
    height = width = 0
    if isinstance(table, dict) and (is_split or "schema" in table):
        height, width = (len(table.get(key) or ()) for key in ("index", "columns"))
        table = table.get("data") or []
    rows = list(table.values()) if isinstance(table, dict) else table
    keys = {key for row in rows if isinstance(row, dict) for key in row}
    return max(height, len(rows)) * max(1, width, len(keys), *(len(r) for r in rows if isinstance(r, list)))


def _known_class(module: str, name: str) -> Any:
    """A controller, characteristic or the like: pandapower's own, or one that the user has imported."""
    if _PANDAPOWER_CLASSES.fullmatch(module):
        try:
            importlib.import_module(module)
        except ImportError:
            return None
    found = getattr(sys.modules.get(module), "__dict__", {}).get(name)
    bases = (JSONSerializableClass, enum.Enum) if module.startswith("pandapower.") else JSONSerializableClass
    return found if isinstance(found, type) and issubclass(found, bases) else None
