"""The Denoise and Cancel buttons, and the latest result of each source layer."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import ProgressBar, PushButton
from napari.components import ViewerModel
from napari.layers import Image, Layer
from napari.utils.notifications import show_warning
from qtpy.QtWidgets import QFileDialog

from napari_lowrank._progress import Progress, portion
from napari_lowrank._warnings import held_back, warn
from napari_lowrank.image.denoiser import Denoiser
from napari_lowrank.plugin.comparing import source_of
from napari_lowrank.plugin.denoise_layer import TooLargeError, carry_out
from napari_lowrank.plugin.dock.labels import with_pointers
from napari_lowrank.plugin.layer_input import Request, named_route
from napari_lowrank.plugin.layer_output import Outcome, show_outcome
from napari_lowrank.plugin.worker import Latest, notify_error, with_plots_loaded


def _run(request: Request, denoiser: Denoiser | None) -> Outcome:
    """Denoise, and estimate the improvement here so that the report need not stall the window."""
    with portion(0, 0.85), held_back() as warnings:
        outcome = carry_out(request, denoiser)
    for text in warnings:  # The verdict has its own place in the dock.
        if outcome.result and text != outcome.result.check.verdict:
            warn(text)
    with portion(0.85, 1):
        _ = outcome.result and outcome.result.improvement
    return outcome


class DenoiseButton:
    """Does one run after another, and shows their results in the viewer.

    `say` is given a line of status, and `done` is told at each turn whether a result was shown.
    """

    def __init__(
        self, viewer: ViewerModel, say: Callable[[str], object], done: Callable[[bool], object]
    ) -> None:
        self.outcomes: dict[Image | None, Outcome] = {}
        self._viewer, self._say, self._done = viewer, say, done
        self._work = Latest()
        self._running_on: Image | None = None
        self._waiting: list[tuple[Request, str]] = []
        self.button = PushButton(
            text="Denoise", tooltip="Denoise each selected image into a layer of its own."
        )
        self.progress = ProgressBar(max=100, visible=False, tooltip="How far the run has come.")
        self.cancel_button = PushButton(
            text="Cancel", visible=False, tooltip="Stop the run, and leave the layers as they are."
        )
        self.cancel_button.clicked.connect(self.cancel)

    @property
    def busy(self) -> bool:
        """Whether a run is under way."""
        return self._work.busy

    def start_all(self, requests: Sequence[Request], output: str) -> None:
        """Carry out each request in turn. `output` is "update", "add" or "store"."""
        self._waiting = [(request, output) for request in requests]
        self._next()

    def _next(self) -> None:
        self._show_running(False)
        while self._waiting and not self.busy:
            request, output = self._waiting.pop(0)
            if output != "store" or self._ask_for_store(request):
                self._start(request, output == "update")
        self._done(False)

    def _start(self, request: Request, update: bool, denoiser: Denoiser | None = None) -> None:
        """Start a run in place of the present one. One too large for memory goes to a store.

        With `update`, its result takes the place of the one before.
        """

        def tell(message: object) -> str:
            return (f"{request.source.name}: " if several else "") + with_pointers(message)

        def failed(error: BaseException) -> None:
            if isinstance(error, TooLargeError):
                show_warning(tell(error))
                self._waiting.insert(0, (request, "store"))
            else:
                notify_error(error, tell)

        def show(outcome: Outcome) -> None:
            selection = self._viewer.layers.selection
            last = self.outcomes.pop(request.source, None)
            others = {i for i in selection if request.source not in (i, source_of(i))}
            followed = len(others) < len(selection)
            result = show_outcome(self._viewer, outcome, last if update else None)
            self.outcomes[request.source] = outcome
            selection.clear()
            selection.update(others | {result} if followed or not others else others)
            self._done(True)

        several = len(self._viewer.layers.selection) > 1
        self._show_running(True, request.source)
        self._work.start(
            with_plots_loaded(partial(_run, request, denoiser)),
            show,
            failed=failed,
            # While the rank is tried out, the verdict in the dock says enough.
            warned=None if denoiser else lambda message: show_warning(tell(message)),
            progressed=partial(self._show_progress, f"{request.source.name}: " * several),
            finished=self._next,
            title=f"Denoising {request.source.name}",
        )

    def run_job(self, title: str, work: Callable[[], Any], said: Callable[[Any], str]) -> None:
        """Do other work under the progress bar and Cancel. `said` words what it returns."""
        returned: list[Any] = []

        def finished() -> None:
            self._next()
            self._say(said(*returned) if returned else "")

        self._show_running(True)
        self._work.start(
            work,
            returned.append,
            failed=partial(notify_error, wording=with_pointers),
            progressed=partial(self._show_progress, ""),
            finished=finished,
            title=title,
        )
        self._done(False)

    def _ask_for_store(self, request: Request) -> bool:
        """Ask where a request's result is to go, and return whether the run can start."""
        stem = "".join(c if c.isalnum() else "-" for c in request.source.name)
        title, suggested = "Write the result to a new zarr store", f"{stem}-denoised.ome.zarr"
        name, _ = QFileDialog.getSaveFileName(
            self.button.native, title, suggested, "zarr store (*.zarr)"
        )
        request.store = Path(name if name.endswith(".zarr") else f"{name}.zarr")
        return bool(name) and request.source in self._viewer.layers

    def redo(self, last: Outcome, **changes: Any) -> None:
        """Update a result with other options, from its decomposition if that holds for them."""
        request = copy(last.request)  # `replace` would read the layers again.
        request.options = replace(request.options, **changes)
        request.residual = "residual" in last.layers
        holds = request.options.axes == last.request.options.axes and named_route(last.denoiser)
        self._start(request, True, last.denoiser.with_options(request.options) if holds else None)

    def cancel(self) -> None:
        """Cancel the run under way and those that wait, if any."""
        self._waiting.clear()
        self._work.cancel()
        self._next()

    def forget(self, gone: Layer) -> None:
        """Let go of a layer that has left the viewer, and cancel a run on it."""
        self._waiting = [entry for entry in self._waiting if entry[0].source is not gone]
        if gone is self._running_on:
            self._work.cancel()
            self._next()
        for source, last in list(self.outcomes.items()):
            last.layers = {role: layer for role, layer in last.layers.items() if layer is not gone}
            if gone is source or "denoised" not in last.layers:
                del self.outcomes[source]

    def release(self) -> None:
        """Stop the run and let go of every layer. Touches no control: they may be gone."""
        self._work.cancel()
        self._running_on = None
        self._waiting.clear()
        self.outcomes.clear()

    def _show_running(self, running: bool, source: Image | None = None) -> None:
        self._running_on = source
        self.button.visible = not running
        self.progress.visible = self.cancel_button.visible = running
        self.progress.value = 0
        self._say("")

    def _show_progress(self, prefix: str, progress: Progress) -> None:
        self.progress.value = int(100 * min(progress.fraction, 1))
        self._say(f"{prefix}{progress.stage}…")
