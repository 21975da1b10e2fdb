"""A paragraph for the methods section of a paper. docs/method.md lists the same references."""

from dataclasses import asdict
from importlib.metadata import version

from napari_lowrank._options import Options
from napari_lowrank.image.denoiser import Denoiser
from napari_lowrank.image.repairs import Mended
from napari_lowrank.image.words.findings import axes_line, band_noun, noise_line

# Each reference, under the words by which the paragraph cites it.
_REFERENCES = {
    "Bigot et al., 2017": "Bigot J., Deledalle C. and Féral D. (2017). Generalized SURE for "
    "optimal shrinkage of singular values in low-rank matrix denoising. Journal of Machine "
    "Learning Research 18.",
    "Gavish and Donoho, 2014": "Gavish M. and Donoho D. L. (2014). The optimal hard threshold for "
    "singular values is 4/√3. IEEE Transactions on Information Theory 60(8), 5040–5053.",
    "Gavish and Donoho, 2017": "Gavish M. and Donoho D. L. (2017). Optimal shrinkage of singular "
    "values. IEEE Transactions on Information Theory 63(4), 2137–2152.",
    "Herbreteau and Kervrann, 2024": "Herbreteau S. and Kervrann C. (2024). Linear combinations of "
    "patches are unreasonably effective for single-image denoising. IEEE Transactions on Image "
    "Processing 33, 4600–4613.",
}
_CITED_FOR = {
    "optimal": " (Gavish and Donoho, 2017)",
    "hard_threshold": " (Gavish and Donoho, 2014)",
}
_TOLD_IN_WORDS = ("axes", "band_axis", "unfolding", "effort", "keep_rare", "repair")


def _matrices(denoiser: Denoiser) -> str:
    """Say which matrices a route shrinks."""
    bands = f"the matrix of {band_noun(denoiser)}s by pixels"
    patches = f"groups of similar {'3-D ' * (denoiser.axes.depth is not None)}patches"
    return {
        "bands": bands,
        "bands+patches": f"{bands} and {patches} in the images of its components",
        "patches": patches,
        "blocks": "overlapping blocks of pixels by all the frames",
    }[denoiser.unfolding]


def _route(denoiser: Denoiser) -> str:
    """Say which matrices were shrunk, and what followed."""
    options = denoiser.options
    text = f"The singular values of {_matrices(denoiser)} were shrunk (Bigot et al., 2017)."
    if denoiser.unfolding == "blocks":
        return f"{text} Their time courses were smoothed where they were quiet."
    # Other methods take the place of the refinement. With bands, only another shrinker does.
    usual = (
        options.shrinker == "weights" if "+" in denoiser.unfolding else options.method.is_standard
    )
    if "patches" in denoiser.unfolding and usual and options.steps != 0:
        text += " The patch groups were then refined (after Herbreteau and Kervrann, 2024)."
    return text


def methods_text(denoiser: Denoiser) -> str:
    """Return the paragraph, followed by the references that it cites, one a line."""
    options, scene, usual = denoiser.options, denoiser.scene, asdict(Options())
    shape = " × ".join(map(str, scene.axes.folding.shape if scene.axes.folding else scene.shape))
    sentences = [
        f"The data ({shape} values: {axes_line(denoiser)}) were denoised "
        f"with napari-lowrank {version('napari-lowrank')} at {options.effort} effort.",
        f"The noise model was: {noise_line(denoiser)}.",
    ]
    if isinstance(scene, Mended) and scene.repair and scene.summary:
        sentences.append(f"Defects of the detector were repaired first: {scene.summary}.")
    for channel, own in enumerate(denoiser.by_channel or [denoiser]):
        sentences.append(f"Channel {channel}: " * bool(denoiser.by_channel) + _route(own))
        sentences += [
            f"An estimate from {_matrices(other)} was blended in with weight {weight:.2f}."
            for weight, other in own.blend
        ]
    if options.keeps_rare:
        sentences.append("Small or brief features that stood out of the residual were put back.")
    if changed := [
        f"{name}={value}{_CITED_FOR.get(value, '')}"
        for name, value in asdict(options).items()
        if value != usual[name] and name not in _TOLD_IN_WORDS
    ]:
        sentences.append(f"The other options were the defaults, except {', '.join(changed)}.")
    text = " ".join(sentences)
    return "\n".join([text, "", *(full for short, full in _REFERENCES.items() if short in text)])
