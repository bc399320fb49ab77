"""Choosing among the plugins' readers."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pp_security.errors import FileError, OptionError, PluginError, SecurityError, listing, suggestion
from pp_security.readers._foreign import refuse_foreign
from pp_security.readers._text import HEAD_BYTES, checked_file, decode, read_bytes
from pp_security.registry import default_registry

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_PICKLE_SUFFIXES = (".p", ".pkl", ".pickle")


@dataclass(frozen=True)
class Reader:
    """A file format, as the `register_readers` hook returns it.

    Attributes:
        name: What `read_net(path, format=name)` calls it.
        suffixes: File endings, such as `(".raw",)`. Case does not matter.
        read: `read(path, *, options) -> net`. The path is a regular file within the size limit.
        detect: Tells from the first 64 kB, decoded, whether a file is of this format. It is asked when
            the suffix belongs to no reader, to several, or to one whose own `detect` says no.
    """

    name: str
    suffixes: tuple[str, ...]
    read: Callable[..., pandapowerNet]
    detect: Callable[[str], bool] | None = None

    def __post_init__(self) -> None:
        given = (self.suffixes,) if isinstance(self.suffixes, str) else self.suffixes
        object.__setattr__(self, "suffixes", tuple(f".{suffix.lower().lstrip('.')}" for suffix in given))


def read_net(path: str | os.PathLike[str], *, format: str | None = None, **options: Any) -> pandapowerNet:
    """Read a grid file into a pandapower net whose bus index is the file's bus number.

    Args:
        path: A pandapower JSON, Excel or SQLite, MATPOWER, ANAREDE, PSS/E RAW or RAWX, CGMES, UCTE or
            IEEE CDF file, or one that another plugin reads.
        format: The reader's name. By default the file's suffix decides, and then its content.
        **options: Options of that reader, such as `encoding` for the text formats.

    Raises:
        FileError: The file is missing, too large, of no known format, or malformed.
    """
    from pandapower import pandapowerNet

    file = checked_file(path)
    reader = default_registry().get("register_readers", format, kind="format") if format else _choose(file)
    _check_options(reader, options)
    try:
        net = reader.read(file, **options)
    except FileError:
        _refuse_by_content(file)
        raise
    except (SecurityError, Warning):
        raise
    except Exception as error:
        _refuse_by_content(file)
        raise FileError(f"cannot read {file} as {reader.name}: {type(error).__name__}: {error}") from error
    if not isinstance(net, pandapowerNet):
        raise PluginError(f"the reader {reader.name!r} returned {type(net).__name__}, not a pandapower net")
    return net


def _refuse_by_content(file: Path) -> None:
    """Another program's file may have the suffix of one of ours."""
    refuse_foreign(file, read_bytes(file, HEAD_BYTES), by_suffix=False)


def _choose(file: Path) -> Reader:
    registry = default_registry()
    readers: list[Reader] = list(registry.collect("register_readers").values())
    claimed = [reader for reader in readers if file.name.lower().endswith(reader.suffixes)]
    if not claimed and file.suffix.lower() in _PICKLE_SUFFIXES:
        raise FileError(f"{file} is a pickle, and opening one can run any code. Save the net with pp.to_json")
    head = decode(read_bytes(file, HEAD_BYTES))
    if len(claimed) == 1:
        return _by_content(claimed[0], readers, head)
    found = [reader for reader in claimed or readers if reader.detect and reader.detect(head)]
    found = found or [reader for reader in claimed if not reader.detect] or claimed
    if len(found) == 1:
        return found[0]
    if found:
        raise FileError(f"{file} could be {' or '.join(r.name for r in found)}. Choose one with format=")
    for name in registry.names("register_readers"):
        # A name that two plugins claim is missing above, and this says so.
        registry.get("register_readers", name, kind="format")
    refuse_foreign(file, read_bytes(file, HEAD_BYTES), by_suffix=True)
    known = listing((f"{reader.name} ({', '.join(reader.suffixes)})" for reader in readers), 30)
    raise FileError(f"{file} is of no known format. The formats are: {known or 'none, as no plugin reads'}")


def _by_content(claimant: Reader, readers: list[Reader], head: str) -> Reader:
    """The suffix's reader, unless the content is clearly another's, as that of RAWX saved as .json."""
    if claimant.detect is None or claimant.detect(head):
        return claimant
    others = [reader for reader in readers if reader.detect and reader.detect(head)]
    return others[0] if len(others) == 1 else claimant


def _check_options(reader: Reader, options: dict[str, Any]) -> None:
    if not options:
        return
    parameters = list(inspect.signature(reader.read).parameters.values())[1:]
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return
    known = [parameter.name for parameter in parameters]
    for name in options:
        if name not in known:
            raise OptionError(f"the {reader.name} reader has no option {name!r}. {suggestion(name, known)}")
