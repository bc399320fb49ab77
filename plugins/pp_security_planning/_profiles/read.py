"""`read_profiles`: every way of giving profiles, checked against the net."""

from __future__ import annotations

import copy
import os
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from pp_security import DataError, Grid, OptionError, UnsupportedError
from pp_security.errors import listing
from pp_security.net_tables import require_net
from pp_security_planning._profiles.files import read_frames
from pp_security_planning._profiles.profiles import COLUMNS, Profile, Profiles
from pp_security_planning._profiles.stamps import gaps_hours, read_stamps

if TYPE_CHECKING:
    from pandapower import pandapowerNet

ProfilesOption: TypeAlias = str | os.PathLike[str] | Mapping[Any, Any] | pd.DataFrame

_TABLE, _COLUMN, _GAP = f"(?P<table>{'|'.join(COLUMNS)})", "(?P<column>p_mw|q_mvar|scaling)", r"[\W_]+"
_KEY = re.compile(_TABLE + _GAP + _COLUMN, re.IGNORECASE)
_HEADERS = [
    re.compile(_TABLE + _GAP + _COLUMN + _GAP + "(?P<element>.+)", re.IGNORECASE),
    re.compile(_TABLE + _GAP + "(?P<element>.+?)" + _GAP + _COLUMN, re.IGNORECASE),
]
# The tables of `net.profiles` that SimBench's elements draw on, and the ending of the name there.
_SIMBENCH = {
    ("load", "p_mw"): (("load",), "_pload"),
    ("load", "q_mvar"): (("load",), "_qload"),
    ("sgen", "p_mw"): (("powerplants", "renewables"), ""),
    ("gen", "p_mw"): (("powerplants", "renewables"), ""),
    ("storage", "p_mw"): (("storage",), ""),
}
_Given = Iterator[tuple[pd.Index, Profile]]


def read_profiles(
    net: pandapowerNet | Grid, profiles: ProfilesOption | Profiles = "net", *, step_hours: float | None = None
) -> Profiles:
    """Read and check profiles for a net.

    Args:
        net: A net or a `Grid`.
        profiles: `{(table, column): frame or file}` with a column per element; one table, file or folder; or
            "net" for the net's `ConstControl` sources, or else its SimBench profiles.
        step_hours: How long a step lasts. By default the usual gap between the time stamps, or else 1.
    """
    if isinstance(profiles, Profiles):
        if step_hours not in (None, profiles.step_hours):
            raise OptionError("these profiles have their step_hours already. Give it when they are read")
        return profiles
    if step_hours is not None and not 0 < step_hours < np.inf:
        raise OptionError(f"step_hours must be a finite number above zero, not {step_hours!r}")
    tables = net.net if isinstance(net, Grid) else net
    require_net(tables)
    controllers: dict[int, Any] = {}
    if isinstance(profiles, str) and profiles == "net":
        controllers = _const_controls(tables)
        found = list(_of_controllers(tables, controllers) if controllers else _of_simbench(tables))
    else:
        found = list(_given(tables, profiles))
    if not found:
        raise OptionError(
            "there are no profiles. Give profiles={('load', 'p_mw'): frame} or a file, or a net with "
            "SimBench's profiles or with ConstControl sources"
        )
    index, parts = found[0][0], tuple(part for _, part in found)
    _check(index, found)
    times = read_stamps(index)
    hours, notes = _duration(times, len(index), step_hours)
    if "reactive_capability_curve" in tables.sgen and tables.sgen["reactive_capability_curve"].eq(True).any():
        notes += ("an sgen's Q follows min_q_mvar and max_q_mvar, and not its capability curve",)
    return Profiles(index, times, hours, parts, tuple(controllers), notes)


def grid_for(net: pandapowerNet | Grid, profiles: Profiles) -> Grid:
    """The net's grid, without the profiles that it holds: they are large, and no idle controllers."""
    if isinstance(net, Grid):
        return net
    bare = copy.copy(net)
    bare.pop("profiles", None)
    if profiles.controllers:
        bare["controller"] = net.controller.drop(list(profiles.controllers))
    return Grid(bare)


def _check(index: pd.Index, found: list[tuple[pd.Index, Profile]]) -> None:
    if not len(index):
        raise OptionError("the profiles have no steps")
    seen: set[tuple[str, str, int]] = set()
    for own, part in found:
        name = f"the profile of {part.table}.{part.column}"
        if not own.equals(index):
            first = found[0][1]
            raise OptionError(
                f"{name} has other steps than that of {first.table}.{first.column}: "
                f"{len(own):,} against {len(index):,}, or other labels"
            )
        is_bad = ~np.isfinite(part.shapes)
        if (bad := is_bad.any(axis=0)[part.shape]).any():
            step = index[is_bad[:, part.shape[bad][0]].argmax()]
            raise DataError(
                f"{name} lacks a number for {part.table} {part.elements[bad][0]} at the step {step}"
            )
        for element in part.elements.tolist():
            if (key := (part.table, part.column, element)) in seen:
                raise OptionError(f"{name} is given twice for {part.table} {element}")
            seen.add(key)


def _duration(times: Any, count: int, given: float | None) -> tuple[float, tuple[str, ...]]:
    if given is not None:
        return float(given), ()
    gaps = np.empty(0) if times is None else gaps_hours(times)
    if not (gaps > 0).any():
        note = "the steps have no times, so each counts as an hour; step_hours sets that"
        return 1.0, (note,) if count > 1 else ()
    usual = float(np.median(gaps[gaps > 0]))
    # Local time skips an hour and repeats one each year.
    is_odd = ~np.isclose(gaps, usual, rtol=0.01) & ~np.isclose(np.abs(gaps - usual), 1.0)
    return usual, (f"the steps are uneven, and each counts as {usual:g} h",) if is_odd.any() else ()


def _given(net: pandapowerNet, profiles: Any) -> _Given:
    if isinstance(profiles, str) and "=" in profiles and not os.path.exists(profiles):
        # The command line passes on as text whatever ends like a file's name.
        profiles = {
            key.strip(): file for key, _, file in (part.partition("=") for part in profiles.split(","))
        }
    if isinstance(profiles, str | os.PathLike):
        for name, frame in read_frames(profiles):
            key = _KEY.fullmatch(name)
            yield from (
                _of_frame(net, key["table"], key["column"], frame) if key else _of_wide_table(net, frame)
            )
    elif isinstance(profiles, pd.DataFrame):
        yield from _of_wide_table(net, profiles)
    elif isinstance(profiles, Mapping):
        for name, source in profiles.items():
            words = re.split(r"[\s./]+", name) if isinstance(name, str) else name
            if not isinstance(words, tuple | list) or len(words) != 2:
                raise OptionError(
                    f"a key of profiles is a table and a column, such as load.p_mw, not {name!r}"
                )
            if isinstance(source, str | os.PathLike):
                frames = [frame for _, frame in read_frames(source)]
            elif isinstance(source, pd.DataFrame | pd.Series):
                frames = [pd.DataFrame(source)]
            else:
                raise OptionError(
                    f"the profile {name!r} must be a DataFrame or a file, not {type(source).__name__}"
                )
            for frame in frames:
                yield from _of_frame(net, words[0], words[1], frame)
    else:
        raise OptionError(
            f"profiles must be a mapping, a table, a file or 'net', not {type(profiles).__name__}"
        )


def _of_wide_table(net: pandapowerNet, frame: pd.DataFrame) -> _Given:
    groups: dict[tuple[str, str], dict[int, str]] = {}
    for place, header in enumerate(frame.columns):
        text = ".".join(map(str, header)) if isinstance(header, tuple) else str(header)
        match = next((match for form in _HEADERS if (match := form.fullmatch(text))), None)
        if match is None:
            raise OptionError(
                f"the profile {text[:60]!r} names no table, element and column. Write it as load.3.p_mw, "
                "or name the sheet or file load.p_mw"
            )
        groups.setdefault((match["table"].lower(), match["column"].lower()), {})[place] = match["element"]
    for (table, column), own in groups.items():
        yield from _of_frame(
            net, table, column, frame.iloc[:, list(own)].set_axis(list(own.values()), axis=1)
        )


def _of_frame(net: pandapowerNet, table: Any, column: Any, frame: pd.DataFrame) -> _Given:
    table, column = str(table).lower(), str(column).lower()
    if not frame.shape[1]:
        return
    if column not in COLUMNS.get(table, ()):
        known = listing((f"{name}.{own}" for name, columns in COLUMNS.items() for own in columns), 20)
        raise UnsupportedError(f"a profile of {table}.{column} is not modelled. These are: {known}")
    if any(dtype.kind not in "iuf" for dtype in frame.dtypes):
        frame = frame.apply(pd.to_numeric, errors="coerce")
    shapes, count = frame.to_numpy(dtype=float, na_value=np.nan, copy=True), frame.shape[1]
    elements = np.array([_element(net[table], table, label) for label in frame.columns])
    yield frame.index, Profile(table, column, elements, shapes, np.arange(count), np.ones(count))


def _element(rows: pd.DataFrame, table: str, label: Any) -> int:
    """By index, or else by name."""
    index = int(label) if isinstance(label, str) and label.isdecimal() else label
    if index in rows.index:
        return int(index)
    named = rows.index[rows["name"].astype(str) == str(label)]
    if len(named) != 1:
        problem = f"{len(named)} rows have that name" if len(named) else "there is no such index or name"
        raise DataError(f"a profile is given for {label!r}, but {problem}", table=table)
    return int(named[0])


def _const_controls(net: pandapowerNet) -> dict[int, Any]:
    table = net.get("controller")
    if not isinstance(table, pd.DataFrame):
        return {}
    active = table["object"][table["in_service"].astype(bool)]
    return {
        int(index): controller
        for index, controller in active.items()
        if type(controller).__name__ == "ConstControl"
        and getattr(controller, "data_source", None) is not None
    }


def _of_controllers(net: pandapowerNet, controllers: Mapping[int, Any]) -> _Given:
    for index, controller in controllers.items():
        source = getattr(controller.data_source, "df", None)
        if not isinstance(source, pd.DataFrame):
            raise UnsupportedError("its data source is no DFData", table="controller", rows=[index])
        elements = np.atleast_1d(controller.element_index)
        names = np.atleast_1d(np.array(controller.profile_name, dtype=object)).tolist()
        if not set(names) <= set(source.columns) or len(names) not in (1, len(elements)):
            raise DataError("profile_name does not fit its data source", table="controller", rows=[index])
        frame = source[names * (len(elements) // len(names))].set_axis(elements, axis=1)
        for steps, part in _of_frame(net, controller.element, controller.variable, frame):
            yield steps, part._replace(factor=part.factor * controller.scale_factor)


def _of_simbench(net: pandapowerNet) -> _Given:
    stored = net.get("profiles")
    if not isinstance(stored, Mapping):
        return
    frames = {name: frame for name, frame in stored.items() if isinstance(frame, pd.DataFrame) and len(frame)}
    clock = next((frame["time"] for frame in frames.values() if "time" in frame), None)
    stamps = None if clock is None else read_stamps(pd.Index(clock))
    for (table, column), (sources, ending) in _SIMBENCH.items():
        names = net[table].get("profile", pd.Series(dtype=object)).dropna().astype(str) + ending
        if not len(names):
            continue
        known = {name: frames[own][name] for own in sources if own in frames for name in frames[own]}
        if len(missing := names.index[~names.isin(list(known))]):
            raise DataError("is not among net.profiles", table=table, column="profile", rows=missing)
        used, shape = np.unique(names.to_numpy(dtype=str), return_inverse=True)
        shapes = np.column_stack([known[name].to_numpy(dtype=float) for name in used])
        factor = net[table].loc[names.index, column].to_numpy(dtype=float, na_value=0.0)
        index = pd.RangeIndex(len(shapes), name="step") if stamps is None else stamps.rename("time")
        yield index, Profile(table, column, names.index.to_numpy(), shapes, shape, factor)
