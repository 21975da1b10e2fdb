"""The noise and the axes that were found in an image, in words."""

from napari_lowrank.image.axes import FEW_CHANNELS
from napari_lowrank.image.denoiser import Denoiser

_NOUNS = {"z": "slice", "t": "time point", "b": "band", "c": "channel", "n": "unrelated image"}


def noise_line(denoiser: Denoiser) -> str:
    """Describe the noise: that of each channel, if no one model holds for all."""
    noises = denoiser.noises
    if noises[0]._stacked(noises) is not None:
        return str(denoiser.noise).replace("band", band_noun(denoiser))
    return "; ".join(f"Channel {i}: {noise}" for i, noise in enumerate(noises))


def band_noun(denoiser: Denoiser) -> str:
    """Return the user's word for one of the layers that the code calls bands."""
    axes = denoiser.axes
    if axes.band is None or (axes.letters[axes.band] == "b" and axes.folding):
        return "band" if axes.channel is None or axes.folding else "channel"
    few = axes.letters[axes.band] == "b" and denoiser.scene.bands <= FEW_CHANNELS
    return _NOUNS["c" if few else axes.letters[axes.band]]


def _route_along(axis: int, denoiser: Denoiser) -> str:
    if denoiser.unfolding == "blocks" and axis not in denoiser.axes.batch:
        return "by local blocks"
    if axis == denoiser.axes.depth:
        return "by 3-D patches"
    as_bands = axis == denoiser.axes.band and "bands" in denoiser.unfolding
    return "by shared components" if as_bands else "one by one"


def axes_line(denoiser: Denoiser) -> str:
    """Give the length and the role of each axis but y and x, and the route along a stack."""
    axes, folding, parts = denoiser.axes.unfolded, denoiser.axes.folding, []
    shape = folding.shape if folding else denoiser.scene.shape
    for axis, (letter, size) in enumerate(zip(axes.letters, shape, strict=True)):
        route = ""
        if (letter in "zt" or (letter == "b" and denoiser.unfolding == "blocks")) and size > 1:
            routes = (_route_along(axis, own) for own in denoiser.by_channel or [denoiser])
            route = f", denoised {' or '.join(dict.fromkeys(routes))}"
        if axis == folding.along:
            parts.append(f"{size:,} spectra")
        elif letter not in "yx":
            noun = band_noun(denoiser) if letter == "b" else _NOUNS[letter]
            parts.append(f"{size:,} {noun}{'s' * (size > 1)}{route}")
    return "; ".join(parts) or "one image"
