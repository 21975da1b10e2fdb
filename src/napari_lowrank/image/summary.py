"""What a run found and did, in the words that the dock and the command share."""

from napari_lowrank._options import AXIS_ROLES
from napari_lowrank.image.checking import centre_of
from napari_lowrank.image.denoiser import Denoiser
from napari_lowrank.image.result import Result

_NOTICEABLE = 1.1  # times weaker: under 1 dB, which is within the error of the estimate


def noise_line(denoiser: Denoiser) -> str:
    """Describe the noise: that of each channel, if no one model holds for all."""
    noises = denoiser.noises
    if noises[0]._stacked(noises) is not None:
        return str(denoiser.noise)
    return "; ".join(f"Channel {i}: {noise}" for i, noise in enumerate(noises))


def _route_along(axis: int, denoiser: Denoiser) -> str:
    if denoiser.axes.blocks and axis not in denoiser.axes.batch:
        return "by local blocks"
    if axis == denoiser.axes.depth:
        return "by 3-D patches"
    as_bands = axis == denoiser.axes.band and "bands" in denoiser.unfolding
    return "by bands" if as_bands else "slice by slice"


def axes_line(denoiser: Denoiser) -> str:
    """Give the letters, and the role, length and route of each axis but y and x."""
    axes, folding, parts = denoiser.axes.unfolded, denoiser.axes.folding, []
    shape = folding.shape if folding else denoiser.scene.shape
    for axis, (letter, size) in enumerate(zip(axes.letters, shape, strict=True)):
        route = ""
        if letter in "zt" and size > 1:
            routes = (_route_along(axis, own) for own in denoiser.by_channel or [denoiser])
            route = " " + " or ".join(dict.fromkeys(routes))
        if axis == folding.along:
            parts.append(f"spectra ({size})")
        elif letter not in "yx":
            parts.append(f"{AXIS_ROLES[letter]} ({size}){route}")
    return f"Axes {axes.letters}" + (f": {', '.join(parts)}" if parts else "")


def axis_labels(letters: str) -> list[str]:
    """Return labels that tell a file the roles of its axes."""
    band = "band {}" if letters.count("b") > 1 else "band"
    names = {"b": band, "n": "n" if len(letters) == 2 else "axis {}"}
    return [names.get(own, own).format(axis) for axis, own in enumerate(letters)]


def improvement_line(result: Result) -> str:
    """Say about how many times weaker the noise has become."""
    times = 10 ** (result.improvement / 20)
    doubt = "" if result._fit.ok else ", if its model is right"
    if times < _NOTICEABLE:
        return f"The noise is hardly weaker{doubt}."
    return f"The noise is about {round(times, 1 if times < 3 else 0):g} times weaker{doubt}."


def signal_line(result: Result) -> str:
    """Say whether signal was lost."""
    if losses := result._losses:
        places = "1 place" if len(losses) == 1 else f"{len(losses):,} places"
        return f"Signal was removed in {places}, most at index {centre_of(losses[0])}."
    if result.check.ok:
        return "No signal was found in what was removed."
    return "No lost signal was found, but the check failed."


def spectrum_caption(denoiser: Denoiser) -> str:
    """Say what the plotted spectrum stands for on this route."""
    where = " of one slice" * (denoiser.axes.depth is not None)
    caption = {
        "bands": "After: as the bands were weighted.",
        "bands+patches": "After: as measured on the result.",
        "patches": f"The first pass over typical patch groups{where}, less their means.",
        "blocks": "The root mean square over the largest blocks, less their mean pictures.",
    }[denoiser.unfolding]
    return caption + " Rare signal is added back." * denoiser.options.keeps_rare
