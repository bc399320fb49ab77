"""Compiling kernels once, into a cache that belongs to the user."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numba

from pp_security.solver._cache import enable_cache, fingerprint_of
from pp_security.solver._linking import Linking

# Fused multiply-add and the like, but none of the flags that assume there is no NaN.
_FAST_MATH = {"contract", "arcp", "nsz"}


def kernel(
    function: Callable[..., Any] | None = None, *, allocates: bool = True, inline: bool = False
) -> Any:
    """`numba.njit` that releases the GIL and caches on disk, also from a read-only installation.

    The cache follows the kernels that this one calls in other files, which numba's own does not. A damaged
    entry is compiled again.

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
    function._fingerprint = fingerprint = fingerprint_of(function)  # type: ignore[attr-defined]
    if not numba.config.DISABLE_JIT:
        compiled.__class__ = Linking
        enable_cache(compiled, fingerprint)
    return compiled
