"""How much of a rare feature's height is kept, against its strength in the noisy input.

    python benchmarks/detection_limit.py                 every scene; writes the docs' figure
    python benchmarks/detection_limit.py cube -s 15      one scene and strength, shape by shape
    python benchmarks/detection_limit.py --cells         transients and spikes in long movies

A feature's strength is its matched-filter signal-to-noise ratio: the root of the sum of its
squares, each over the noise's variance. Each run holds nine features, far enough apart not to meet,
and is compared with the run on the same noise without them.
"""

import argparse
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import data

import napari_lowrank as lr

STRENGTHS = (4, 6, 8, 10, 12, 15, 20, 30)
SIDE, CELL, LAYERS = 144, 48, 48


def spot(width):
    """Return a Gaussian of this standard deviation, as a function of the distance."""
    return lambda distance: np.exp(-0.5 * (distance / width) ** 2)


def flat(radius):
    """Return a box, or a disc."""
    return lambda distance: 1.0 * (np.abs(distance) <= radius)


def decay(distance):
    """Return a sudden rise, and a fall over some layers."""
    return np.exp(-np.abs(distance) / 4) * (distance >= 0)


# The extent in the image and along the third axis, and the sign.
SHAPES = {
    "point": (flat(0), flat(0), 1),
    "dip": (flat(1), spot(1.7), -1),
    "disc": (flat(4), flat(0), 1),
    "transient": (flat(3), decay, 1),
    "blob": (spot(2), spot(2), 1),
    "dark blob": (spot(4), spot(1), -1),
    "wide": (spot(6), flat(2), 1),
    "lasting": (spot(1.2), flat(LAYERS), 1),
    "dark area": (flat(11), flat(0), -1),
}


def materials(rng, layers):
    """Return a cube of four materials with smooth spectra, from 0.2 to 1."""
    spectra = ndimage.gaussian_filter1d(rng.normal(size=(layers, 4)), layers / 12, axis=0)
    spectra = 0.2 + 0.8 * (spectra - spectra.min()) / np.ptp(spectra)
    shares = np.exp(30 * ndimage.gaussian_filter(rng.normal(size=(4, SIDE, SIDE)), (0, 5, 5)))
    return np.tensordot(spectra, shares / shares.sum(0), 1)


def picture(rng, layers, drift=0.2):
    """Return a smooth part of a photograph, from 0.3 to 1, that drifts so many pixels a layer."""
    top, left = rng.integers(0, 300, 2)
    image = 0.3 + 0.7 * ndimage.gaussian_filter(data.camera() / 255, 2)
    image = image[top : top + SIDE + layers, left : left + SIDE]
    return np.array([ndimage.shift(image, (-drift * i, 0), order=1)[:SIDE] for i in range(layers)])


STACK = {"axes": "zyx", "unfolding": "patches"}
WHITE = {"correlation": (0, 0)}
SCENES = {
    "cube": (materials, LAYERS, lr.Gaussian(0.05), {}),
    "cube by bands": (materials, LAYERS, lr.Gaussian(0.05), {"unfolding": "bands"}),
    "counts": (materials, LAYERS, lr.Poisson(0.05), {}),
    "radar dates": (lambda rng, n: materials(rng, n)[[0] * n], 16, lr.Gamma(5, **WHITE), {}),
    "movie": (picture, 20, lr.Gaussian(0.1), STACK),
    "panning movie": (partial(picture, drift=1), 20, lr.Gaussian(0.1), STACK),
    "image": (picture, 1, lr.Gaussian(0.1), {}),
    "image of counts": (picture, 1, lr.Poisson(0.05), {}),
    "radar image": (picture, 1, lr.Gamma(5, **WHITE), {}),
}


def noisy(clean, truth, model, seed):
    """Draw an observation of `truth`, with the noise that this seed gives to `clean`."""
    rng = np.random.default_rng(seed)
    if isinstance(model, lr.Gaussian):
        return rng.normal(truth, model.sigma)
    if isinstance(model, lr.Gamma):
        return truth * rng.gamma(model.looks, 1 / model.looks, clean.shape)
    counts = rng.binomial(rng.poisson(clean / model.gain), np.minimum(truth / clean, 1))
    return model.gain * (counts + rng.poisson(np.maximum(truth - clean, 0) / model.gain))


def denoised(scene, observed, keep_rare):
    """Denoise as the scene's entry says."""
    _, _, model, given = SCENES[scene]
    image = lr.denoise(observed.squeeze(), model, keep_rare=keep_rare, **given).image
    return image.reshape(observed.shape)


@cache
def background(scene, seed, keep_rare):
    """Return a scene without features, and what its denoising gives."""
    make, layers, model, _ = SCENES[scene]
    clean = make(np.random.default_rng(seed), layers)
    return clean, denoised(scene, noisy(clean, clean, model, seed), keep_rare)


def strength_of(clean, feature, model):
    """Return the root of twice the divergence, which for Gaussian noise is the ratio itself."""
    if isinstance(model, lr.Gaussian):
        return np.linalg.norm(feature) / model.sigma
    ratio = 1 + feature / clean
    if isinstance(model, lr.Gamma):
        return np.sqrt(2 * model.looks * np.sum(ratio - 1 - np.log(ratio)))
    return np.sqrt(2 * np.sum(clean * (ratio * np.log(ratio) - ratio + 1)) / model.gain)


def scaled(clean, shape, model, strength):
    """Return a feature of this shape and strength, or None if it cannot be so dark."""
    shape = shape * (clean if shape.min() < 0 else 1)
    low, high = 0, 0.95 if shape.min() < 0 and not isinstance(model, lr.Gaussian) else 1000
    if strength_of(clean, high * shape, model) < strength:
        return None
    for _ in range(25):
        middle = (low + high) / 2
        weak = strength_of(clean, middle * shape, model) < strength
        low, high = (middle, high) if weak else (low, middle)
    return low * shape


def run(scene, strength, seed, keep_rare=True):
    """Return, for each shape, the share that is kept and the largest that shows in other layers."""
    _, layers, model, _ = SCENES[scene]
    (clean, without), features = background(scene, seed, keep_rare), {}
    rng = np.random.default_rng([seed, 1])
    corners = rng.permutation(list(np.ndindex(SIDE // CELL, SIDE // CELL))) * CELL
    for (name, (across, along, sign)), (top, left) in zip(SHAPES.items(), corners, strict=True):
        cell = np.s_[:, top : top + CELL, left : left + CELL]
        y, x = np.indices((CELL, CELL)) - CELL // 2 + rng.integers(-4, 5, (2, 1, 1))
        profile = along(np.arange(layers) - rng.integers(layers // 4, 3 * layers // 4 + 1))
        shape = sign * profile[:, None, None] * across(np.hypot(y, x))
        if (feature := scaled(clean[cell], shape, model, strength)) is not None:
            features[name] = cell, feature, profile
    truth = clean.copy()
    for cell, feature, _ in features.values():
        truth[cell] += feature
    observed = noisy(clean, truth, model, seed)
    image, found = denoised(scene, observed, keep_rare), {}
    for name, (cell, feature, profile) in features.items():
        change, peak = image[cell] - without[cell], feature[np.argmax(profile)]
        # Against what the noisy input holds of it, so that the noise's own share cancels.
        kept = np.vdot(change, feature) / np.vdot(observed[cell] - without[cell], feature)
        leaks = np.tensordot(change[profile < 0.01], peak, 2) / np.vdot(peak, peak)
        found[name] = kept, np.abs(leaks).max(initial=0)
    return found


# What a cell does, as a function of the frames since it fired, and how often in 1,000 frames.
FIRING = {
    "10 transients": (lambda since: decay(since / 3), 10),
    "1 transient": (lambda since: decay(since / 3), 1),
    "20 spikes": (flat(0), 20),
    "1 spike": (flat(0), 1),
}
TRACE_SIGMAS = (2, 3, 5, 8, 12)


def run_cells(firing, sigmas, seed):
    """Return the share of their height that events keep, and that shows in a quiet neighbour.

    Four pairs of cells lie in a movie of counts. One of each pair fires, so many sigmas high in one
    frame of its trace. The height is that of the least-squares fit of the true course.
    """
    (course, count), rng = FIRING[firing], np.random.default_rng(seed)
    (y, x), frames = np.indices((56, 56)), np.arange(1000)
    places = np.array([(14, 14), (14, 42), (42, 14), (42, 42)]) + rng.uniform(-3, 3, (4, 2))
    apart = 4.5 * np.array([(np.sin(a), np.cos(a)) for a in rng.uniform(0, 2 * np.pi, 4)])
    active, quiet = (
        np.array([np.exp(-((np.hypot(y - a, x - b) / 3.5) ** 4)) for a, b in centres])
        for centres in (places + apart, places - apart)
    )
    still = 20 + 40 * (active + quiet).sum(0)
    onsets = [rng.choice(frames[40:-40:40], count, replace=False) for _ in active]
    courses = np.array([sum(course(frames - onset) for onset in own) for own in onsets])
    squares = np.square(active)
    courses *= (sigmas * np.sqrt(np.tensordot(squares, still)) / squares.sum((1, 2)))[:, None]
    counts = rng.poisson(still + np.tensordot(courses.T, active, 1))
    result = lr.denoise(counts, lr.Poisson(1), unfolding="blocks").image
    courses -= courses.mean(1, keepdims=True)
    shown, given = (np.tensordot(courses, movie - still, 1) for movie in (result, counts))
    # Against what the noisy input holds, so that the noise's own share cancels.
    height = (given * active).sum((1, 2))
    return [(shown * cells).sum((1, 2)) / height for cells in (active, quiet)]


def print_cells(seeds):
    """Print a row for each way of firing: the mean share kept, and that in the neighbour."""
    for firing in FIRING:
        runs = ([run_cells(firing, sigmas, seed) for seed in seeds] for sigmas in TRACE_SIGMAS)
        cells = ("{:.2f} ({:.2f})".format(*np.mean(some, axis=(0, 2))) for some in runs)
        print(f"| {firing} |", " | ".join(cells), "|", flush=True)


def figure(curves, path):
    """Draw the share kept against the strength, with and without `keep_rare`."""
    from matplotlib.figure import Figure

    drawing = Figure(figsize=(7, 4), layout="constrained")
    ax = drawing.add_subplot(xlabel="Signal-to-noise ratio of the feature", ylabel="Share kept")
    for (scene, on), shares in curves.items():
        colour = f"C{list(SCENES).index(scene)}"
        style = {"label": scene, "marker": "o"} if on else {"linestyle": ":", "label": None}
        ax.plot(STRENGTHS, shares, color=colour, **style)
    ax.set(ylim=(0, 1.1), title="Dotted: keep_rare=False")
    ax.grid(alpha=0.3)
    ax.legend(ncols=2, loc="lower right")
    drawing.savefig(path, dpi=110)


def main():
    """Print the table, and draw the figure if every scene and strength was run."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenes", nargs="*", default=list(SCENES))
    parser.add_argument("-s", "--strength", type=float)
    parser.add_argument("-n", "--seeds", type=int, default=4)
    parser.add_argument("--cells", action="store_true", help="measure long movies instead")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", lr.DenoiseWarning)
    seeds, curves = range(arguments.seeds), {}
    if arguments.cells:
        print_cells(seeds)
        return
    for scene in arguments.scenes:
        if arguments.strength:
            runs = [run(scene, arguments.strength, seed) for seed in seeds]
            shares = {name: np.array([r[name] for r in runs if name in r]) for name in SHAPES}
            for name, (kept, leaked) in ((n, s.T) for n, s in shares.items() if len(s)):
                print(
                    f"{scene:14} {name:10} kept {kept.mean():.2f} (least {kept.min():.2f}), "
                    f"leaked {leaked.mean():.2f} (most {leaked.max():.2f})"
                )
            continue
        for on in (True, False)[: 1 + (scene in ("cube", "image"))]:
            runs = [[run(scene, s, seed, keep_rare=on) for seed in seeds] for s in STRENGTHS]
            shares = [[kept for found in some for kept, _ in found.values()] for some in runs]
            curves[scene, on] = [np.mean(some) for some in shares]
            cells = (f"{np.mean(some):.2f} ({min(some):.2f})" for some in shares)
            print(f"| {scene}{'' if on else ', off'} |", " | ".join(cells), "|", flush=True)
    if not arguments.strength and arguments.scenes == list(SCENES):
        figure(curves, Path(__file__).parent.parent / "docs/images/detection-limit.png")


if __name__ == "__main__":
    main()
