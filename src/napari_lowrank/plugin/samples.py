"""The one sample whose middle slice, where napari would open it, has little noise to remove."""

from typing import Any

from napari import current_viewer

from napari_lowrank.io import samples


def indian_pines() -> samples.Sample:
    """Return the hyperspectral sample, and move the slider to a noisy band once it is shown."""

    def move(event: Any) -> None:
        viewer.layers.events.inserted.disconnect(move)
        if event.value.data is sample[0][0]:
            viewer.dims.set_point(viewer.dims.ndim - event.value.ndim, samples.NOISY_BAND)

    sample = samples.indian_pines()
    viewer: Any = current_viewer()
    if viewer is not None:
        viewer.layers.events.inserted.connect(move, position="last")
    return sample
