"""Long runs: a map over streamed chunks on threads or a cluster, their clock and their progress bar."""

from __future__ import annotations

import functools
import itertools
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import joblib
from joblib.parallel import ThreadingBackend, get_active_backend
from tqdm import tqdm

from pp_security.checks import is_whole
from pp_security.errors import OptionError

__all__ = ["chunked", "clock", "clock_stopped", "is_interrupt", "map_chunks", "progress_bar", "worker_count"]

Chunk = TypeVar("Chunk")
Answer = TypeVar("Answer")

MAX_JOBS = 1024
# Enough that one slow chunk, such as an outage that diverges, does not leave the other workers idle.
_CHUNKS_AHEAD_PER_WORKER = 10
_CHUNKS_PER_WORKER_IN_A_WAVE = 8
_QUIET_SECONDS = 1.0


class _ThreadState(threading.local):
    in_worker = False


_state = _ThreadState()


class _Stops:
    """How many threads hold the clock still, since when, and for how long it has stood before."""

    lock = threading.Lock()
    depth, since, seconds = 0, 0.0, 0.0


def clock() -> float:
    """Seconds for time budgets: `time.monotonic`, standing still while numerical code is compiled."""
    with _Stops.lock:
        return (_Stops.since if _Stops.depth else time.monotonic()) - _Stops.seconds


@contextmanager
def clock_stopped() -> Iterator[None]:
    """Keep a wait out of every time budget."""
    with _Stops.lock:
        if not _Stops.depth:
            _Stops.since = time.monotonic()
        _Stops.depth += 1
    try:
        yield
    finally:
        with _Stops.lock:
            _Stops.depth -= 1
            if not _Stops.depth:
                _Stops.seconds += time.monotonic() - _Stops.since


def worker_count(n_jobs: int | None = None) -> int:
    """How many workers `map_chunks` would use here. It refuses an `n_jobs` that makes no sense.

    -1 is every core and -2 all but one. None is 1, or what an enclosing `joblib.parallel_config` says.
    A Dask cluster is always used whole.
    """
    if n_jobs is not None and not (is_whole(n_jobs) and 0 < abs(n_jobs) <= MAX_JOBS):
        raise OptionError(
            f"n_jobs must be a whole number from 1 to {MAX_JOBS}, or -1 for every core, not {n_jobs!r}"
        )
    if _state.in_worker:
        return 1
    backend, configured = get_active_backend()
    return max(1, backend.effective_n_jobs(int(n_jobs or configured or 1)))


def chunked(items: Iterable[Chunk], size: int) -> Iterator[list[Chunk]]:
    """Lists of `size` items, the last one shorter, read from `items` only as they are needed."""
    if not is_whole(size) or size < 1:
        raise OptionError(f"the chunk size must be a whole number of at least 1, not {size!r}")
    stream = iter(items)
    return iter(lambda: list(itertools.islice(stream, size)), [])


def map_chunks(
    function: Callable[[Chunk], Answer], chunks: Iterable[Chunk], *, n_jobs: int | None = None
) -> Generator[Answer, None, None]:
    """Yield `function(chunk)` for each chunk, in order, reading ten chunks per worker ahead at most.

    The work runs on `n_jobs` threads, which helps where `function` is mostly `nogil` kernels. Inside
    `joblib.parallel_config(backend="dask")` it runs on the cluster, where `function` and the chunks must
    pickle. So `function` must answer through its return value alone, and be safe to run on several threads
    and more than once. Cut the chunks without regard to `n_jobs`, and the results do not depend on it.
    A map inside `function` runs serially. Leaving the loop early drops the chunks that have not started.
    """
    workers = worker_count(n_jobs)
    backend = get_active_backend(prefer="threads")[0]
    if type(backend).__name__ == "DaskDistributedBackend" and not _state.in_worker:
        return _on_dask(function, chunks, workers, backend)
    if workers == 1:
        return (function(chunk) for chunk in chunks)
    if isinstance(backend, ThreadingBackend):
        return _on_threads(function, chunks, workers)
    return _in_waves(function, chunks, workers)


def _work(function: Callable[[Chunk], Answer], chunk: Chunk) -> Answer:
    before, _state.in_worker = _state.in_worker, True
    try:
        return function(chunk)
    finally:
        _state.in_worker = before


def _in_order(submit: Callable[[Chunk], Any], chunks: Iterable[Chunk], workers: int) -> Iterator[Any]:
    """Keep a few futures per worker going. `joblib.Parallel` never waits for a slow reader of its answers."""
    pending: deque[Any] = deque()
    try:
        for chunk in chunks:
            pending.append(submit(chunk))
            if len(pending) >= _CHUNKS_AHEAD_PER_WORKER * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def _on_threads(
    function: Callable[[Chunk], Answer], chunks: Iterable[Chunk], workers: int
) -> Generator[Answer, None, None]:
    # joblib's own loop polls every 10 ms, which is longer than many batches of a search take.
    with ThreadPoolExecutor(workers, thread_name_prefix="pp_security") as pool:
        yield from _in_order(lambda chunk: pool.submit(_work, function, chunk), chunks, workers)


def _on_dask(
    function: Callable[[Chunk], Answer], chunks: Iterable[Chunk], workers: int, backend: Any
) -> Generator[Answer, None, None]:
    # joblib's own loop scatters large arguments, which are lost with their worker, and it waits for ever
    # once Dask gives up on a task. As a task's result, the function is sent once and can be remade.
    submit = functools.partial(backend.client.submit, **{**backend.submit_kwargs, "pure": False})
    shared = submit(functools.partial(_unchanged, function))
    # A partial hides the chunk from Dask, which would look through it for keys and tasks.
    yield from _in_order(lambda chunk: submit(functools.partial(_work, chunk=chunk), shared), chunks, workers)


def _unchanged(value: Answer) -> Answer:
    return value


def _in_waves(
    function: Callable[[Chunk], Answer], chunks: Iterable[Chunk], workers: int
) -> Generator[Answer, None, None]:
    with joblib.Parallel(n_jobs=workers) as run:
        for wave in chunked(chunks, _CHUNKS_PER_WORKER_IN_A_WAVE * workers):
            yield from run(joblib.delayed(_work)(function, chunk) for chunk in wave)


def is_interrupt(error: BaseException | None) -> bool:
    """Whether Ctrl-C is behind an exception. numba reports one that lands in its wrapper as a SystemError."""
    while isinstance(error, SystemError):
        error = error.__cause__ or error.__context__
    return isinstance(error, KeyboardInterrupt)


def progress_bar(
    total: int | None, description: str, *, unit: str = "case", show: bool | None = None
) -> tqdm[Any]:
    """A tqdm bar on stderr, to use in a `with` block and advance with `update(n)`.

    With `show=None` it appears in a terminal or a notebook, once the run has lasted a second.
    """
    if show not in (None, True, False):
        raise OptionError(f"progress must be True, False or None, not {show!r}")
    # A notebook's kernel replaces stderr. That ipykernel is imported says nothing.
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    watched = in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
    visible = watched and not _state.in_worker if show is None else show
    return tqdm(
        total=total,
        desc=description,
        unit=unit,
        file=sys.stderr,
        disable=not visible or sys.stderr is None,
        delay=_QUIET_SECONDS if show is None else 0,
        leave=bool(show),
        dynamic_ncols=True,
    )
