"""Parallel work whose result does not depend on the number of threads.

Work is cut into pieces of a fixed size, each piece runs with BLAS on one thread, and the
pieces are combined in order.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from napari_lowrank._progress import Progress, nth_portion, report, watched_by

T = TypeVar("T")
R = TypeVar("R")

THREAD_NAME = "napari-lowrank"
_POLL_SECONDS = 0.05  # a cancel feels immediate
_VARIABLE = "NAPARI_LOWRANK_THREADS"
_ONE_THREAD: dict[str, Any] = {"limits": 1, "user_api": "blas"}
_local = threading.local()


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


class Shared:
    """A process-wide setting, which its first user makes and its last user undoes."""

    def __init__(self, setting: Callable[[], AbstractContextManager[object]]) -> None:
        self._setting, self._users = setting, 0
        self._lock, self._undo = threading.Lock(), ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        """Hold the setting for the work within."""
        with self._lock:
            if self._users == 0:
                self._undo.enter_context(self._setting())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._undo.close()


@Shared
@contextmanager
def _process_wide_limit() -> Iterator[None]:
    """Limit BLAS from a thread that is kept for the purpose.

    Only the thread that set a limit can undo it, and the last user is often not the first.
    """
    controller, limit = _controller(), ExitStack()
    with ThreadPoolExecutor(1, thread_name_prefix="idle-blas-limit") as keeper:
        try:
            keeper.submit(lambda: limit.enter_context(controller.limit(**_ONE_THREAD))).result()
            yield
        finally:
            with suppress(RuntimeError):  # Python is exiting.
                keeper.submit(limit.close)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Run BLAS on one thread, whether its limit is the process's or, as in MKL, each thread's."""
    if getattr(_local, "limited", False):
        yield
        return
    with _process_wide_limit(), _controller().limit(**_ONE_THREAD):
        _local.limited = True
        try:
            yield
        finally:
            _local.limited = False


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


def _new_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), thread_name_prefix=THREAD_NAME)


@contextmanager
def pooled() -> Iterator[None]:
    """Let the maps within share their threads and the limit on BLAS, as both are slow to set up."""
    if getattr(_local, "pool", None):
        yield
        return
    with single_threaded_blas(), _new_pool() as _local.pool:
        try:
            yield
        finally:
            _local.pool = None


def ordered_map(function: Callable[[T], R], items: Sequence[T]) -> Generator[R, None, None]:
    """Yield `function(item)` in order, with only a few results in memory at a time."""
    threads = min(thread_count(), len(items))
    with single_threaded_blas(), ExitStack() as own:
        if threads <= 1:
            yield from map(function, items)
            return
        task = serial()(function)
        pending: deque[Future[R]] = deque()
        pool = getattr(_local, "pool", None) or own.enter_context(_new_pool())
        try:
            for item in items:
                pending.append(pool.submit(task, item))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            wait([future for future in pending if not future.cancel()])


def polled(
    works: Sequence[Callable[[], R]], *, threads: int = 1, abandon: bool = False
) -> Generator[Progress, None, list[R]]:
    """Run `works` on threads of their own, yield their progress steadily, and return their values.

    Closing the generator cancels each at its next report, and waits for that unless `abandon`.
    """
    fractions = [0.0] * len(works)
    stage = "Starting"
    cancelled = threading.Event()

    def run(i: int) -> R:
        def note(progress: Progress) -> None:
            nonlocal stage
            if cancelled.is_set():
                raise CancelledError
            fractions[i], stage = progress

        with watched_by(note):
            value = works[i]()
        fractions[i] = 1.0
        return value

    pool = ThreadPoolExecutor(threads, thread_name_prefix=THREAD_NAME)
    try:
        values = []
        for future in [pool.submit(run, i) for i in range(len(works))]:
            while not wait([future], _POLL_SECONDS).done:
                yield Progress(sum(fractions) / len(works), stage)
            values.append(future.result())
            yield Progress(sum(fractions) / len(works), stage)
        return values
    finally:
        cancelled.set()
        pool.shutdown(wait=not abandon, cancel_futures=True)


def run_each(works: Sequence[Callable[[], object]]) -> None:
    """Run long pieces of work, each on one thread if there are enough to keep all busy."""
    threads = thread_count()
    if threads > 1 and len(works) >= 2 * threads:
        with closing(polled([serial()(work) for work in works], threads=threads)) as ticks:
            for progress in ticks:
                report(*progress)
        return
    for i, work in enumerate(works):
        with nth_portion(i, len(works)):
            work()


def reported_map(
    function: Callable[[T], R], items: Sequence[T], stage: str
) -> Generator[R, None, None]:
    """Yield what `ordered_map` does, and report after each item."""
    with closing(ordered_map(function, items)) as results:
        for done, result in enumerate(results, 1):
            yield result
            report(done / len(items), stage)
