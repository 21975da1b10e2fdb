"""What a run found and did, in the words that the dock and the command share."""

from napari_lowrank.image.denoiser import Denoiser
from napari_lowrank.image.repairs import Mended
from napari_lowrank.image.result import Result
from napari_lowrank.image.words.findings import band_noun

_NOTICEABLE = 1.1  # times weaker: under 1 dB, which is within the error of the estimate


def axis_labels(letters: str) -> list[str]:
    """Return labels that tell a file the roles of its axes."""
    band = "band {}" if letters.count("b") > 1 else "band"
    names = {"b": band, "n": "n" if len(letters) == 2 else "axis {}"}
    return [names.get(own, own).format(axis) for axis, own in enumerate(letters)]


def improvement_line(result: Result) -> str:
    """Say about how many times weaker the noise has become."""
    times = 10 ** (result.improvement / 20)
    doubt = "" if result._fit.ok else ", at a rough guess"
    if times < _NOTICEABLE:
        return f"The noise is hardly weaker{doubt}."
    # Speckle's squared error lies mostly in a few bright points, which are kept as they are.
    where = " overall, and more so in even areas" * (result.noise.family == "gamma" and times < 2)
    return (
        f"The noise is about {round(times, 1 if times < 3 else 0):g} times weaker{doubt or where}."
    )


def verdict_line(result: Result) -> str:
    """Say what was removed, how much cleaner the image is, and what went wrong, if anything."""
    scene, count = result._denoiser.scene, len(result._losses)
    defects = scene.summary if isinstance(scene, Mended) else ""
    defects = defects.replace("bands", f"{band_noun(result._denoiser)}s")
    repaired = defects and result._denoiser.options.repair
    if count:
        removed = f"Some real signal was removed too, in {count:,} place{'s' * (count > 1)}."
    elif not result._fit.ok:
        removed = "What was removed is not like the expected noise, so check the result by eye."
    else:
        removed = f"Only noise{' and defects were' if repaired else ' was'} removed."
    left = (
        f" The detector's defects are still there: {defects}." if defects and not repaired else ""
    )
    return f"{improvement_line(result)} {removed}{left}"


def spectrum_caption(denoiser: Denoiser) -> str:
    """Say what the plotted spectrum stands for on this route."""
    where = " in one slice" * (denoiser.axes.depth is not None)
    return {
        "patches": f"How similar patches{where} differ from their average, which is always kept.",
        "blocks": "How blocks of pixels differ from their average picture, which is always kept.",
    }.get(denoiser.unfolding, "Components above the noise edge are signal.")
