"""Compiling kernels once, into a cache that belongs to the user."""

from __future__ import annotations

import functools
import hashlib
import os
import sys
import tempfile
import types
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event

# Fused multiply-add and the like, but none of the flags that assume there is no NaN.
_FAST_MATH = {"contract", "arcp", "nsz"}


def kernel(
    function: Callable[..., Any] | None = None, *, allocates: bool = True, inline: bool = False
) -> Any:
    """`numba.njit` that releases the GIL and caches on disk, also from a read-only installation.

    The cache follows the kernels that this one calls in other files, which numba's own does not.

    Args:
        function: The function to compile on its first call.
        allocates: Pass False if it makes no arrays. That drops reference counting, which is otherwise paid
            for every array of a `System` on every call.
        inline: Pass True for a few lines that run inside an inner loop.
    """
    if function is None:
        return functools.partial(kernel, allocates=allocates, inline=inline)
    compiled = numba.njit(
        function,
        nogil=True,
        error_model="numpy",
        fastmath=_FAST_MATH,
        forceinline=inline,
        no_cfunc_wrapper=True,
        _nrt=allocates,
    )
    fingerprint = _fingerprint(function)
    function._fingerprint = fingerprint  # type: ignore[attr-defined]
    if not numba.config.DISABLE_JIT:
        before, root = numba.config.CACHE_DIR, _cache_root()
        numba.config.CACHE_DIR = str(root / fingerprint) if root else before
        try:
            # A function typed at a prompt has no file to be cached under.
            with suppress(RuntimeError):
                compiled.enable_caching()
        finally:
            numba.config.CACHE_DIR = before
    return compiled


def _fingerprint(function: Callable[..., Any]) -> str:
    """A digest of the function's file, and of the kernels, constants and tuple types that its module sees."""
    parts = {_file_digest(__file__), _file_digest(function.__code__.co_filename)}
    for name, value in list(function.__globals__.items()):
        is_ours = isinstance(value, types.ModuleType) and value.__name__.startswith("pp_security")
        for member in list(vars(value).values()) if is_ours else [value]:
            if isinstance(member, numba.core.dispatcher.Dispatcher):
                if member.py_func.__globals__ is not function.__globals__:
                    parts.add(getattr(member.py_func, "_fingerprint", ""))
            elif isinstance(member, int | float):
                parts.add(f"{name}={member!r}")
            elif isinstance(member, type) and issubclass(member, tuple):
                parts.add(repr(getattr(member, "_fields", "")))
    return hashlib.sha256("\n".join(sorted(parts)).encode()).hexdigest()[:16]


@functools.cache
def _file_digest(path: str) -> str:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:
        return ""


@functools.cache
def _cache_root() -> Path | None:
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


class _Notice(event.Listener):
    """Says once why the first call is slow. numba sends this event only when its cache has no entry."""

    said = False

    def on_start(self, compilation: event.Event) -> None:
        if not self.said and hasattr(
            getattr(compilation.data["dispatcher"], "py_func", None), "_fingerprint"
        ):
            self.said = True
            kept = (
                f"it is then kept in {_cache_root()}" if _cache_root() else "set NUMBA_CACHE_DIR to keep it"
            )
            print(f"pp_security: compiling numerical code on first use; {kept}", file=sys.stderr, flush=True)

    def on_end(self, compilation: event.Event) -> None:
        """numba requires this method."""


event.register("numba:compile", _Notice())
