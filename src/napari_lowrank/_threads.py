"""Parallel work whose result does not depend on the number of threads.

Work is cut into pieces of a fixed size, each piece runs with BLAS on one thread, and the
pieces are combined in order.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from napari_lowrank._progress import Progress, Steps, finish, portion

T = TypeVar("T")
R = TypeVar("R")

_VARIABLE = "NAPARI_LOWRANK_THREADS"
_local = threading.local()
_lock = threading.Lock()
_blas_limit = ExitStack()
_blas_users = 0


def thread_count() -> int:
    """Return how many threads the calling thread may spread its work over."""
    if getattr(_local, "serial", False):
        return 1
    if setting := os.environ.get(_VARIABLE):
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"{_VARIABLE} is {setting!r}. Set it to 1 or more, or unset it.")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, found only once loaded)

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread. The limit is process-wide, so the last user restores it."""
    global _blas_users
    with _lock:
        if _blas_users == 0:
            _blas_limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _lock:
            _blas_users -= 1
            if _blas_users == 0:
                _blas_limit.close()


@contextmanager
def serial() -> Iterator[None]:
    """Keep work on the calling thread, which is already one of a pool."""
    before = getattr(_local, "serial", False)
    _local.serial = True
    try:
        with single_threaded_blas():
            yield
    finally:
        _local.serial = before


def ordered_map(function: Callable[[T], R], items: Sequence[T]) -> Generator[R, None, None]:
    """Yield `function(item)` in order, with only a few results in memory at a time."""
    threads = min(thread_count(), len(items))
    with single_threaded_blas():
        if threads <= 1:
            yield from map(function, items)
            return

        def task(item: T) -> R:
            with serial():
                return function(item)

        pending: deque[Future[R]] = deque()
        pool = ThreadPoolExecutor(threads, thread_name_prefix="napari-lowrank")
        try:
            for item in items:
                pending.append(pool.submit(task, item))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


class _CancelledError(Exception):
    """Unwinds a piece of work that is no longer wanted."""


def parallel_steps(works: Sequence[Callable[[], Steps[None]]]) -> Steps[None]:
    """Run long pieces of work, each on one thread if there are enough to keep all busy."""
    threads = thread_count()
    if threads == 1 or len(works) < 2 * threads:
        for i, work in enumerate(works):
            yield from portion(work(), i / len(works), (i + 1) / len(works))
        return

    fractions = [0.0] * len(works)
    stage = "Denoising"
    cancelled = threading.Event()

    def run(i: int) -> None:
        def report(progress: Progress) -> None:
            nonlocal stage
            if cancelled.is_set():
                raise _CancelledError
            fractions[i], stage = progress

        with serial():
            finish(works[i](), report)
        fractions[i] = 1.0

    pool = ThreadPoolExecutor(threads, thread_name_prefix="napari-lowrank")
    try:
        for future in [pool.submit(run, i) for i in range(len(works))]:
            while not wait([future], timeout=0.1).done:
                yield Progress(sum(fractions) / len(works), stage)
            future.result()
            yield Progress(sum(fractions) / len(works), stage)
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)
