"""A preview for each selected image, each with the noise that was measured in it."""

from collections.abc import Callable, Sequence
from functools import partial

from napari.components import ViewerModel
from napari.layers import Image

from napari_lowrank.plugin.dock.labels import with_pointers
from napari_lowrank.plugin.dock.noise_form import Measurement
from napari_lowrank.plugin.dock.preview import UP_TO_DATE, Preview
from napari_lowrank.plugin.layer_input import Request
from napari_lowrank.plugin.layer_output import Outcome


class Previews(dict[Image | None, Preview]):
    """The preview of each image. `say`, `changed` and `held_back` are as for `Preview`.

    `refresh` is called when the noise of one has been measured.
    """

    def __init__(
        self,
        viewer: ViewerModel,
        say: Callable[[object], object],
        changed: Callable[[], object],
        held_back: Callable[[], bool],
        refresh: Callable[[], object],
    ) -> None:
        self._make = partial(Preview, viewer, changed=changed, held_back=held_back)
        self._say, self._refresh = say, refresh
        self._lines: dict[Image | None, object] = {}
        self.measurements: dict[Image, Measurement] = {}

    @property
    def busy(self) -> bool:
        """Whether any preview is yet to catch up."""
        return any(self[source].busy or own.busy for source, own in self.measurements.items())

    def _tell(self, source: Image, line: object) -> None:
        """Show the status of a preview that is not up to date, if there is one."""
        self._lines[source] = line
        self._say(min(self._lines.values(), key=lambda line: line == UP_TO_DATE))

    def follow(self, request: Request, measurement: Measurement | None = None) -> None:
        """Preview a request, once its noise is known. The dock has a `measurement` of one image."""
        source, tell = request.source, partial(self._tell, request.source)
        if source not in self:
            self[source] = self._make(tell)
            self.measurements[source] = Measurement(
                lambda *_: None,
                lambda _: self._refresh(),
                lambda error: tell(f"No preview of {source.name}. {with_pointers(error)}"),
            )
        if denoiser := (measurement or self.measurements[source]).denoiser_for(request):
            self[source].follow(Outcome(request, denoiser))
        else:
            self[source].pause()
            tell("Measuring the noise…")

    def keep_only(self, sources: Sequence[Image], remove_layers: bool = True) -> None:
        """Stop the previews of all other images."""
        for source in [own for own in self.measurements if own not in sources]:
            self.measurements.pop(source).forget()
            self._lines.pop(source, None)
            preview = self.pop(source)
            (preview.stop if remove_layers else preview.pause)()
