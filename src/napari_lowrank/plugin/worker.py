"""Running work behind the window, so that it can be watched and cancelled.

The work runs on a Python thread, since Qt's threads have too little stack for BLAS on macOS.
A napari worker only polls that thread, so it can stop at once even while it is busy
compiling or reading.
"""

import threading
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from functools import partial
from html import escape
from importlib import import_module
from time import monotonic
from typing import Any, TypeVar, cast

from napari import current_viewer
from napari.qt.threading import GeneratorWorker, create_worker
from napari.utils import progress as activity_bar
from napari.utils.notifications import notification_manager, show_error, show_warning
from qtpy.QtCore import QThreadPool

from napari_lowrank._progress import Progress
from napari_lowrank._threads import Shared, polled

T = TypeVar("T")

_EXPLAINED = (ValueError, TypeError, OSError, MemoryError)
_REDRAW_SECONDS = 0.5  # between changes of a progress bar, which then still looks alive
_task = threading.local()


def notify_error(error: BaseException, wording: Callable[[object], str] = str) -> None:
    """Show an error: in plain words if it explains itself, and otherwise with its traceback."""
    if isinstance(error, _EXPLAINED):
        show_error(wording(error) or type(error).__name__)
    else:
        notification_manager.receive_error(type(error), error, error.__traceback__)


@Shared
@contextmanager
def _relaying_warnings() -> Iterator[None]:
    """Hand the warnings of a task's thread to its worker. The hook is process-wide."""

    def show(message: Any, *details: Any, **named: Any) -> None:
        if hasattr(_task, "inbox"):
            _task.inbox.append(message)
        else:
            previous(message, *details, **named)

    previous, warnings.showwarning = warnings.showwarning, show
    yield
    if warnings.showwarning is show:
        warnings.showwarning = previous


def _poll(work: Callable[[], T]) -> Generator[Progress, None, T]:
    """Run `work` on a thread of its own, and yield its progress at a steady rate."""
    inbox: list[Warning] = []

    def run() -> T:
        _task.inbox = inbox
        return work()

    try:
        try:
            return (yield from _paced(polled([run], abandon=True)))[0]
        finally:
            for message in inbox:
                warnings.warn(message, stacklevel=1)
    except RuntimeError as error:
        # A napari worker swallows this one type, and then never reports that it has finished.
        raise Exception(f"{type(error).__name__}: {error}") from error


def _paced(steps: Generator[Progress, None, T]) -> Generator[Progress, None, T]:
    """Yield as often as `steps` does, so that a cancel is seen, but seldom anything new.

    Each change on screen redraws the canvas too, which halves the work's speed without a GPU.
    """
    with closing(steps):
        shown, due = None, 0.0
        while True:
            try:
                step = next(steps)
            except StopIteration as finished:
                return cast(T, finished.value)
            if shown is None or monotonic() > due:
                shown, due = step, monotonic() + _REDRAW_SECONDS
            yield shown


class _Worker(GeneratorWorker):
    def work(self) -> Any:
        # Polling is idle, so it should not make other workers queue for one of Qt's few threads.
        pool: Any = QThreadPool.globalInstance()
        pool.releaseThread()
        try:
            with _relaying_warnings():
                return super().work()
        finally:
            self._gen.close()
            pool.reserveThread()


class _Titled(partial[Any]):
    """napari prints a worker's function when it asks whether to close the window."""

    def __str__(self) -> str:
        return "low-rank denoising"


def start(
    work: Callable[[], T],
    done: Callable[[T], object],
    *,
    failed: Callable[[BaseException], object] = notify_error,
    warned: Callable[[Warning], object] | None = lambda warning: show_warning(str(warning)),
    progressed: Callable[[Progress], object] | None = None,
    finished: Callable[[], object] | None = None,
    title: str | None = None,
) -> Any:
    """Start `work` and return the running napari worker, whose ``quit`` cancels it.

    The callbacks run on the GUI thread. After a cancel, only `finished` does. With a `title`,
    the work is listed among napari's activities and stops when the window closes.
    """
    worker: Any
    if title is None:
        worker = _Worker(_poll, work)
    else:
        poll: Any = _Titled(_poll)
        worker = create_worker(poll, work, _worker_class=_Worker, _ignore_errors=True)
        if current_viewer() is not None:
            worker.errored.disconnect()  # napari's slot lacks the argument that PySide6 passes.
        # napari's label takes text with a tag for rich text, and a layer can have any name.
        bar = activity_bar(total=100, desc=escape(title) if "<" in title else title)
        worker.yielded.connect(lambda step: bar.update(int(100 * step.fraction) - bar.n))
        worker.finished.connect(bar.close)

    # napari keeps finished workers for good, so their slots must let go of the callbacks.
    callbacks: dict[str, Any] = {
        "returned": done,
        "errored": failed,
        "warned": warned,
        "yielded": progressed,
        "finished": finished,
    }

    def call(signal: str, value: Any) -> None:
        if callbacks.get(signal) and not worker.abort_requested:
            callbacks[signal](value[0] if signal == "warned" else value)

    def release() -> None:
        last = callbacks["finished"]
        callbacks.clear()
        if last is not None:
            last()

    for signal in ("returned", "errored", "warned", "yielded"):
        getattr(worker, signal).connect(partial(call, signal))
    worker.finished.connect(release)
    worker.start()
    return worker


def with_plots_loaded(work: Callable[[], T]) -> Callable[[], T]:
    """Return `work` followed by the import of matplotlib, which would stall the window."""

    def run() -> T:
        value = work()
        import_module("matplotlib.figure")
        import_module("matplotlib.backends.backend_agg")
        return value

    return run


class Latest:
    """A place for one piece of work at a time, where new work replaces what is under way."""

    def __init__(self) -> None:
        self._worker: Any = None
        self._turn = 0

    @property
    def busy(self) -> bool:
        """Whether work is under way."""
        return self._worker is not None

    def start(
        self,
        work: Callable[[], T],
        done: Callable[[T], object],
        *,
        finished: Callable[[], object] | None = None,
        **options: Any,
    ) -> None:
        """Cancel the present work and call `start`. Work that is dropped reports nothing."""

        def forget() -> None:
            if self._turn == turn:
                self._worker = None
                if finished is not None:
                    finished()

        self.cancel()
        turn = self._turn
        worker = start(work, done, finished=forget, **options)
        # napari handles events while it makes a progress bar, and one of them can be a cancel.
        if self._turn == turn:
            self._worker = worker
        else:
            worker.quit()

    def cancel(self) -> None:
        """Cancel the work under way, if any."""
        self._turn += 1
        if self._worker is not None:
            self._worker.quit()
            self._worker = None
