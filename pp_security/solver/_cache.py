"""The user's cache of compiled kernels: where it is, and what makes an entry stale."""

from __future__ import annotations

import functools
import hashlib
import os
import pickle
import re
import sys
import tempfile
import types
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching

_STABLE_PACKAGES = {*sys.stdlib_module_names, "numba", "llvmlite", "numpy", "scipy", "pandas"}
# Every kernel depends on these. The last has helpers that are inlined.
_COMPILER_FILES = ("_cache.py", "_compile.py", "_linking.py", "_system.py")


def enable_cache(compiled: Any, fingerprint: str) -> None:
    before, root = numba.config.CACHE_DIR, cache_root()
    numba.config.CACHE_DIR = str(root / fingerprint) if root else before
    try:
        # A function typed at a prompt has no file to be cached under.
        with suppress(RuntimeError):
            compiled.enable_caching()
            compiled._cache._cache_file.__class__ = _CheckedFiles
    finally:
        numba.config.CACHE_DIR = before


def is_cached(compiled: Any) -> bool:
    files = getattr(compiled._cache, "_cache_file", None)
    return files is not None and bool(files._load_index())


class _CheckedFiles(caching.IndexDataCacheFile):
    """numba's cache files with a checksum, since damaged machine code would crash and not raise."""

    def _dump(self, content: Any) -> bytes:
        data: bytes = super()._dump(content)
        return data + zlib.crc32(data).to_bytes(4)

    def _load_data(self, name: str) -> Any:
        data = Path(self._data_path(name)).read_bytes()
        is_whole = len(data) > 4 and zlib.crc32(data[:-4]).to_bytes(4) == data[-4:]
        return pickle.loads(data) if is_whole else None

    def _load_index(self) -> Any:
        try:
            return dict(super()._load_index())
        except Exception:
            # Unpickling fails in many ways. An empty index has every entry compiled and written again.
            return {}


def fingerprint_of(function: Callable[..., Any]) -> str:
    """A digest of the function's file, and of the kernels, constants and tuple types that this file names."""
    parts = {
        *(_read_source(str(Path(__file__).with_name(name)))[0] for name in _COMPILER_FILES),
        f"boundscheck={numba.config.BOUNDSCHECK}",
        *_sources_of(function, set()),
    }
    return hashlib.sha256("\n".join(sorted(parts)).encode()).hexdigest()[:16]


def _sources_of(function: Callable[..., Any], seen: set[int]) -> Iterator[str]:
    digest, names = _read_source(function.__code__.co_filename)
    yield digest
    for name, value in _named(function.__globals__, names | set(function.__code__.co_names), seen):
        helper = value.py_func if isinstance(value, numba.core.dispatcher.Dispatcher) else None
        if helper is not None and helper.__globals__ is not function.__globals__:
            yield from [helper._fingerprint] if hasattr(helper, "_fingerprint") else _sources_of(helper, seen)
        elif isinstance(value, np.ndarray) and value.dtype.kind != "O":
            yield f"{name}={hashlib.sha256(value.tobytes()).hexdigest()}"
        elif isinstance(value, type) and issubclass(value, tuple):
            yield repr(getattr(value, "_fields", ""))
        elif _is_constant(value) and not name.startswith("__"):
            yield f"{name}={value!r}"


def _named(scope: Mapping[str, Any], names: frozenset[str], seen: set[int]) -> Iterator[tuple[str, Any]]:
    """What some names can reach in a scope, also through the modules that it has imported."""
    if id(scope) in seen:
        return
    seen.add(id(scope))
    for name in sorted(names & scope.keys()):
        value = scope[name]
        if not isinstance(value, types.ModuleType):
            yield name, value
        elif value.__name__.partition(".")[0] not in _STABLE_PACKAGES:
            yield from _named(vars(value), names, seen)


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, int | float | complex | str | np.number)


@functools.cache
def _read_source(path: str) -> tuple[str, frozenset[str]]:
    """A file's digest, and the words in it."""
    try:
        source = Path(path).read_bytes()
    except OSError:
        source = b""
    return hashlib.sha256(source).hexdigest(), frozenset(re.findall(r"\w+", source.decode(errors="replace")))


@functools.cache
def cache_root() -> Path | None:
    """The first writable one of the usual places. With none, numba tries beside the source."""
    home = Path(os.path.expanduser("~"))
    usual = home / "Library" / "Caches" if sys.platform == "darwin" else home / ".cache"
    chosen = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    for parent in filter(None, (numba.config.CACHE_DIR, chosen, usual if home.is_absolute() else None)):
        root = Path(parent) / "pp_security"
        with suppress(OSError):
            root.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=root):
                return root
    return None
