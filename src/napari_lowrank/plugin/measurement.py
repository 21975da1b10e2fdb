"""The noise of the chosen image, measured in the background and kept while it holds."""

from collections.abc import Callable
from dataclasses import replace

from napari.layers import Layer

from napari_lowrank.image.job import Job
from napari_lowrank.image.options import Options
from napari_lowrank.noise.models import NoiseModel
from napari_lowrank.plugin.controls import Note
from napari_lowrank.plugin.preload import with_plots_loaded
from napari_lowrank.plugin.request import Request
from napari_lowrank.plugin.worker import Latest


class Measurement:
    """Measures the noise when what it depends on has changed, and reports it in `note`."""

    def __init__(
        self, measured: Callable[[NoiseModel], object], failed: Callable[[BaseException], object]
    ) -> None:
        self.note = Note(tooltip="The noise that was measured in this image.")
        self._measured, self._failed = measured, failed
        self._work = Latest()
        self._key: object = None
        self._job: Job | None = None
        self._doubts: list[str] = []

    @property
    def busy(self) -> bool:
        """Whether the noise is being measured."""
        return self._work.busy

    def forget(self) -> None:
        """Stop measuring and drop what was measured."""
        self._work.cancel()
        self._key = self._job = None

    def job_for(self, request: Request, region: Layer | None) -> Job | None:
        """Return the job for a request, or None if the noise has to be measured first."""
        options = request.options
        key = (request.noise, options.band_axis, options.nodata, region)
        if key != self._key or (self._job is None and not self.busy):
            self._key, self._job, self._doubts = key, None, []
            self.note.say("Measuring the noise…")
            # The methods on offer depend on the noise, so it is measured without them.
            plain = Options(band_axis=options.band_axis, nodata=options.nodata)
            steps = with_plots_loaded(replace(request, options=plain).prepare())
            self._work.start(steps, self._keep, failed=self._failed, warned=self._doubts.append)
        if self._job is not None:
            self._job = self._job.with_options(options)
            self.note.say(" ".join([f"{self._job.noise}.", *self._doubts]), bool(self._doubts))
        return self._job

    def _keep(self, job: Job) -> None:
        self._job = job
        self._measured(job.noise)
