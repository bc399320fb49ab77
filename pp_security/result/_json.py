"""The JSON form of a result: strict JSON that other languages can read, and that loads back whole."""

from __future__ import annotations

import dataclasses
import datetime
import enum
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_security._version import __version__
from pp_security.errors import FileError

FORMAT_VERSION = 1
_HEADER = "pp_security"


def plain(value: Any) -> Any:
    """JSON's own types for any value. NaN is null, infinity is text, and an opaque object is its name."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
        value = value.item()
    if isinstance(value, enum.Enum):
        value = value.value
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, float):
        if math.isinf(value):
            return "Infinity" if value > 0 else "-Infinity"
        return None if math.isnan(value) else value
    if isinstance(value, str | int):
        return value
    if isinstance(value, complex | datetime.date | pd.Timedelta | os.PathLike):
        return str(value)
    if isinstance(value, pd.DataFrame):
        return _encode_table(value)
    if isinstance(value, Mapping | pd.Series) and type(value).__name__ != "pandapowerNet":
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset | range | np.ndarray | pd.Index):
        return [plain(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        public = [f.name for f in dataclasses.fields(value) if not f.name.startswith("_")]
        return {"type": type(value).__name__} | {name: plain(getattr(value, name)) for name in public}
    return str(getattr(value, "name", None) or getattr(value, "__name__", type(value).__name__))


def _encode_table(table: pd.DataFrame) -> dict[str, Any]:
    all_float = all(dtype == np.float64 for dtype in table.dtypes)
    if all_float and np.isfinite(table.to_numpy()).all():
        data = table.to_numpy().tolist()
    else:
        data = plain(table.to_numpy(dtype=object).tolist())
    return {
        "index_names": plain(list(table.index.names)),
        "column_names": plain(list(table.columns.names)),
        "index_dtypes": _level_dtypes(table.index),
        "column_dtypes": _level_dtypes(table.columns),
        "dtypes": [str(dtype) for dtype in table.dtypes],
        "index": plain(table.index),
        "columns": plain(table.columns),
        "data": data,
    }


def _level_dtypes(index: pd.Index) -> list[str]:
    return [str(index.get_level_values(level).dtype) for level in range(index.nlevels)]


def dumps(study: str, options: Mapping[str, Any], fields: Mapping[str, Any], insecure: bool) -> str:
    kinds, body = {}, {}
    for name, value in fields.items():
        if isinstance(value, pd.Series):
            kinds[name], value = "series", value.to_frame(name=value.name)
        elif isinstance(value, pd.DataFrame):
            kinds[name] = "table"
        elif isinstance(value, float):
            kinds[name] = "float"
        body[name] = plain(value)
    header = {"format_version": FORMAT_VERSION, "version": __version__, "insecure": insecure, "kinds": kinds}
    return json.dumps({_HEADER: header, "study": study, "options": plain(options), **body}, allow_nan=False)


def _tuples(value: Any) -> Any:
    return tuple(_tuples(item) for item in value) if isinstance(value, list) else value


def _decode_index(labels: list[Any], names: list[Any], dtypes: list[str]) -> pd.Index:
    if len(names) == 1:
        return pd.Index(_decode_column(labels, dtypes[0]), name=names[0], tupleize_cols=False)
    levels = [_decode_column([label[k] for label in labels], dtype) for k, dtype in enumerate(dtypes)]
    return pd.MultiIndex.from_arrays(levels, names=names)


def _decode_column(cells: list[Any], dtype: str) -> Any:
    if dtype.startswith(("float", "complex")):
        number = float if dtype.startswith("float") else complex
        return np.array([math.nan if cell is None else number(cell) for cell in cells], dtype=dtype)
    return pd.Series([_tuples(cell) for cell in cells], dtype=object).astype(dtype)


def _decode_table(saved: Mapping[str, Any]) -> pd.DataFrame:
    rows = saved["data"]
    columns = {k: _decode_column([row[k] for row in rows], dtype) for k, dtype in enumerate(saved["dtypes"])}
    table = pd.DataFrame(columns, index=range(len(rows)))
    table.index = _decode_index(saved["index"], saved["index_names"], saved["index_dtypes"])
    table.columns = _decode_index(saved["columns"], saved["column_names"], saved["column_dtypes"])
    return table


def load(path: Path) -> tuple[str, dict[str, Any], dict[str, Any], bool]:
    try:
        fields = json.loads(path.expanduser().read_bytes())
        header = fields.pop(_HEADER)
        if header["format_version"] > FORMAT_VERSION:
            raise FileError(f"{path} was written by pp_security {header['version']}; upgrade to open it")
        for name, kind in header["kinds"].items():
            if kind == "float":
                fields[name] = math.nan if fields[name] is None else float(fields[name])
            else:
                table = _decode_table(fields[name])
                fields[name] = table.iloc[:, 0] if kind == "series" else table
        return fields.pop("study"), fields.pop("options"), fields, header["insecure"]
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise FileError(f"{path} is not a result saved by pp_security ({error!r})") from error
