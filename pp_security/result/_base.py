"""A frozen value with labelled tables."""

from __future__ import annotations

import dataclasses
import html
import inspect
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_security.errors import DataError, FileError, PluginError, SecurityError
from pp_security.files import atomic_path, check_writable, require_openpyxl
from pp_security.net_tables import require_net
from pp_security.outages import is_outage
from pp_security.result import _json, _sheets

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet

SUFFIXES = (".json", ".csv", ".xlsx", ".html", ".png", ".svg", ".pdf")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """Base of every result. Subclass it as a frozen dataclass; its fields drive display and export.

    A DataFrame or Series field is a table, and any other field a value. A field whose name starts with an
    underscore is neither shown nor exported. The first table is the main one.
    """

    study: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)

    # Whether the study's verdict is that the grid is insecure, which the command line reports as exit
    # code 1. A subclass may make it a property or a field.
    if TYPE_CHECKING:

        @property
        def insecure(self) -> bool: ...

    else:
        insecure = False

    def __init_subclass__(cls) -> None:
        for name in inspect.get_annotations(cls):
            if callable(getattr(Result, name, None)):
                raise PluginError(f"the field {cls.__name__}.{name} would hide the method Result.{name}")
        # A dataclass keeps a __repr__ that the class already has, so authors need not pass repr=False.
        if "__repr__" not in vars(cls):
            cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def _fields(self) -> dict[str, Any]:
        names = [f.name for f in dataclasses.fields(self) if f.name not in ("study", "options")]
        return {name: getattr(self, name) for name in names if not name.startswith("_")}

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table by name."""
        return {
            name: value.to_frame(value.name or name) if isinstance(value, pd.Series) else value
            for name, value in self._fields().items()
            if isinstance(value, pd.DataFrame | pd.Series)
        }

    def values(self) -> dict[str, Any]:
        """Every field that is not a table."""
        return {k: v for k, v in self._fields().items() if not isinstance(v, pd.DataFrame | pd.Series)}

    def summary(self) -> str:
        """A few lines for a person. Override it to say the finding in words."""
        shown = {k: f"{v:.6g}" if isinstance(v, float) else str(v) for k, v in self.values().items()}
        lines = [f"  {name}: {text[:100]}" for name, text in shown.items()]
        return "\n".join([self.study or type(self).__name__, *lines])

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name} ({len(table)})" for name, table in self.tables().items() if len(table))
        return self.summary() + (f"\nTables (rows): {sizes}" if sizes else "")

    def _repr_html_(self) -> str:
        return self._html(most=12)

    def _html(self, most: int | None) -> str:
        parts = [f"<pre>{html.escape(self.summary())}</pre>"]
        for name, table in self.tables().items():
            if len(table):
                cut = f", the first {most} shown" if most and len(table) > most else ""
                title = f"{html.escape(name)} ({len(table)} rows{cut})"
                body = _sheets.readable(table.iloc[:most]).to_html(max_cols=most, escape=True)
                parts.append(f"<details><summary>{title}</summary>{body}</details>")
        return f"<div>{''.join(parts)}</div>"

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the result and return the axes. By default, the main table's first numeric column."""
        for table in self.tables().values():
            numeric = table.select_dtypes("number")
            if not numeric.empty:
                ax = new_axes(ax)
                numeric.iloc[:, 0].plot(ax=ax, style=".", ylabel=str(numeric.columns[0]), title=self.study)
                return ax
        raise SecurityError(f"the result of {self.study or type(self).__name__} has no numbers to plot")

    def changes(self, net: pandapowerNet) -> Mapping[str, Any]:
        """The entries of `net` that `apply` replaces, as new objects. Override it, and leave `net` alone.

        By default the main table becomes `net.res_<study>`.
        """
        return {f"res_{self.study or 'study'}": table.copy() for table in list(self.tables().values())[:1]}

    def apply(self, net: pandapowerNet) -> None:
        """Write the result into the net. Twice equals once, and a failure leaves the net as it was."""
        require_net(net)
        net.update(dict(self.changes(net)))

    @staticmethod
    def require_rows(net: pandapowerNet, table: str, index: pd.Index) -> None:
        """For `changes`: refuse a net whose table has other rows than the one that was studied."""
        different = net[table].index.symmetric_difference(index)
        if len(different):
            problem = "not the same in this net as in the one that was studied"
            raise DataError(problem, table=table, rows=different)

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The whole result as JSON text, also written to `path` if given. `read_result` opens it."""
        text = _json.dumps(self.study, self.options, self._fields(), bool(self.insecure))
        _write_text(path, text)
        return text

    def to_csv(self, path: str | os.PathLike[str], table: str | None = None) -> None:
        """Write one table (the main one by default) to a `.csv` file, or all of them into a folder."""
        _sheets.write_csv(Path(path), self.tables(), self._overview(), table)

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write a workbook with a summary sheet and one sheet per table."""
        _sheets.write_excel(Path(path), self.tables(), self._overview())

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """The summary and the whole tables as one page, also written to `path` if given."""
        head = f'<meta charset="utf-8"><title>{html.escape(self.study)}</title><style>{_STYLE}</style>'
        text = f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>{self._html(None)}</body></html>\n'
        _write_text(path, text)
        return text

    def save(self, path: str | os.PathLike[str]) -> None:
        """Export by suffix: .json, .csv, .xlsx, .html, a .png, .svg or .pdf plot, or a folder of CSVs."""
        suffix = check_destination(path)
        if suffix == ".json":
            self.to_json(path)
        elif suffix == ".xlsx":
            self.to_excel(path)
        elif suffix == ".html":
            self.to_html(path)
        elif suffix in ("", ".csv"):
            self.to_csv(path)
        else:
            from matplotlib.figure import Figure

            figure = Figure(figsize=_FIGURE_INCHES, layout="constrained")
            self.plot(ax=figure.add_subplot())
            with atomic_path(path) as scratch:
                figure.savefig(scratch, dpi=130)

    def _overview(self) -> pd.DataFrame:
        rows = {"study": self.study, **self.values(), **{f"option {k}": v for k, v in self.options.items()}}
        values = pd.Series(
            [v if is_outage(v) else _json.plain(v) for v in rows.values()], index=list(rows), dtype=object
        )
        return values.rename_axis("name").to_frame("value")


_FIGURE_INCHES = (8.0, 5.0)
_STYLE = "body{font-family:sans-serif}table{border-collapse:collapse}td,th{padding:2px 8px;text-align:right}"


def _write_text(path: str | os.PathLike[str] | None, text: str) -> None:
    if path is not None:
        with atomic_path(path) as scratch:
            scratch.write_text(text, encoding="utf-8")


def new_axes(ax: Axes | None) -> Axes:
    """For `plot`: the caller's axes, or those of a new figure. matplotlib is imported only now."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=_FIGURE_INCHES, layout="constrained")[1]


def check_destination(path: str | os.PathLike[str]) -> str:
    """Refuse a path that `Result.save` could not write. Return its suffix, which is empty for a folder."""
    target = Path(os.path.expanduser(path))
    is_folder = os.path.isdir(target)
    suffix = "" if is_folder else target.suffix.lower()
    if suffix and suffix not in SUFFIXES:
        raise FileError(f"cannot write {path}: use {', '.join(SUFFIXES)}, or a folder name for CSV files")
    if not suffix and os.path.isfile(target):
        raise FileError(f"cannot write {path}: a name without a suffix means a folder, and this is a file")
    if suffix == ".xlsx":
        require_openpyxl("write", target)
    check_writable(target / "summary.csv" if is_folder else path)
    return suffix


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SavedResult(Result):
    """A result read from JSON: its values and tables, without the study's own methods."""

    _saved: Mapping[str, Any]
    insecure: bool = False

    def _fields(self) -> dict[str, Any]:
        return dict(self._saved)

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["_saved"][name]
        except KeyError:
            raise AttributeError(f"the saved result has no field {name!r}") from None


def read_result(path: str | os.PathLike[str]) -> SavedResult:
    """Open a result written by `to_json`. The plugin that made it need not be installed."""
    study, options, fields, insecure = _json.load(Path(path))
    return SavedResult(study=study, options=options, insecure=insecure, _saved=fields)
