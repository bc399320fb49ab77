"""The wait for the compiler: it is shown, kept out of time budgets, and shared with a second core."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from numba.core import event

from pp_security.parallel import clock_stopped, progress_bar
from pp_security.solver._cache import cache_root, is_cached
from pp_security.solver._linking import Linking


class _Watcher(event.Listener):
    """numba sends these events only when its cache has no entry, and from one thread at a time."""

    def __init__(self) -> None:
        self._has_explained, self._depth = False, 0
        self._wait = ExitStack()
        self._bar: Any = None

    def on_start(self, compilation: event.Event) -> None:
        function = getattr(compilation.data["dispatcher"], "py_func", None)
        if self._depth == 0:
            self._wait.enter_context(clock_stopped())
            self._bar = None
            if function is not None and hasattr(function, "_fingerprint"):
                self._explain()
                bar = progress_bar(None, f"compiling {function.__name__}", unit=" functions")
                self._bar = self._wait.enter_context(bar)
        self._depth += 1

    def on_end(self, compilation: event.Event) -> None:
        self._depth -= 1
        if self._bar is not None:
            self._bar.update()
        if self._depth == 0:
            self._wait.close()

    def _explain(self) -> None:
        if not self._has_explained:
            self._has_explained = True
            kept = f"it is then kept in {cache_root()}" if cache_root() else "set NUMBA_CACHE_DIR to keep it"
            print(f"pp_security: compiling numerical code on first use; {kept}", file=sys.stderr, flush=True)


event.register("numba:compile", _Watcher())


@contextmanager
def compiling_ahead(kernel: Any, compile_it: Callable[[], None]) -> Iterator[None]:
    """If a kernel is not yet in the cache, let another process put it there while this one goes on.

    `compile_it` must be a function of a module that this process could import. The kernel's first call here
    waits for it. Should it fail, the kernel is compiled here as usual.
    """
    if not isinstance(kernel, Linking) or kernel.overloads or not cache_root() or is_cached(kernel):
        yield
        return
    code = f"from {compile_it.__module__} import {compile_it.__name__} as run; run()"
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    try:
        # -P keeps the user's folder off the path.
        process = subprocess.Popen([sys.executable, "-P", "-c", code], **quiet)
    except OSError:
        yield
        return

    def wait() -> None:
        with clock_stopped():
            process.wait()

    kernel.before_compiling = wait
    try:
        yield
    finally:
        kernel.before_compiling = None
        process.kill()
        process.wait()
