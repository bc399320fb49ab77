"""Profiles in CSV and xlsx files. They have millions of cells, so pandas parses them and not `read_table`."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from pp_security import FileError
from pp_security.readers import read_sheets, read_text
from pp_security_planning._profiles.stamps import read_stamps

_TIME_HEADERS = re.compile(r"(unnamed: 0|time.?(stamp|step)?|date.?(time)?|step|hour|data|hora|datum|zeit)?")


def read_frames(path: str | os.PathLike[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each table of a file or a folder under its name, with the time as its index."""
    file = Path(os.path.expanduser(path))
    if file.is_dir():
        for member in sorted(file.rglob("*.csv")):
            yield ".".join(member.relative_to(file).with_suffix("").parts), _indexed(_csv(member), member)
    elif file.suffix.lower() in (".xlsx", ".xlsm", ".xls"):
        for name, rows in read_sheets(file).items():
            filled = [row for row in rows if any(cell is not None for cell in row)]
            if len(filled) > 1:
                yield name, _indexed(_with_header(pd.DataFrame(filled[1:]), filled[0]), file)
    else:
        yield file.stem, _indexed(_csv(file), file)


def _csv(file: Path) -> pd.DataFrame:
    text = read_text(file).lstrip("\r\n")
    header, _, body = text.partition("\n")
    separator = next((mark for mark in "\t;," if mark in header), ";")
    decimal = "," if separator != "," and re.search(r"\d,\d", body) else "."
    try:
        names = pd.read_csv(io.StringIO(header), sep=separator, header=None, dtype=str).iloc[0]
        cells = pd.read_csv(io.StringIO(body), sep=separator, decimal=decimal, header=None, low_memory=False)
    except ValueError as error:
        raise FileError(f"cannot read {file} as a table of profiles: {str(error).strip()}") from error
    if cells.iloc[:, len(names) :].notna().any(axis=None):
        raise FileError(f"{file} has more fields than headers. A decimal comma needs semicolons between them")
    return _with_header(cells.dropna(how="all"), tuple(names))


def _with_header(cells: pd.DataFrame, header: tuple[object, ...]) -> pd.DataFrame:
    names = ["" if pd.isna(name) else str(name).strip() for name in header]
    cells = cells.reindex(columns=range(len(names))).set_axis(names, axis=1).reset_index(drop=True)
    return cells.loc[:, (cells.columns != "") | cells.notna().any().to_numpy()]


def _indexed(frame: pd.DataFrame, file: Path) -> pd.DataFrame:
    """The time is in the first column, or in the first two as a date and a time of day."""
    count = 0
    for name, cells in frame.iloc[:, :2].items():
        is_text = not count and pd.to_numeric(cells.astype(str), errors="coerce").isna().all()
        if not (_TIME_HEADERS.fullmatch(str(name).lower()) or is_text):
            break
        count += 1
    if not count:
        return frame
    labels, values = pd.Index(frame.iloc[:, 0], name="time"), frame.iloc[:, count:]
    if labels.dtype.kind in "iuf":
        return values.set_axis(labels.rename("step"))
    stamps = read_stamps(labels)
    if count == 2 and stamps is not None:
        clock = frame.iloc[:, 1]
        later = (
            pd.to_timedelta(clock, unit="h") if clock.dtype.kind in "iuf" else read_stamps(pd.Index(clock))
        )
        stamps = None if later is None else stamps + pd.TimedeltaIndex(later)
    if stamps is None:
        raise FileError(f"{file}: not every row of the first column is a time; it begins with {labels[0]!r}")
    return values.set_axis(stamps.rename("time"))
