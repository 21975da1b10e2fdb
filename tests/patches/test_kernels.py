"""Each compiled kernel against a plain NumPy version."""

from itertools import product

import numpy as np
import pytest
from numba import njit

import napari_lowrank as lr
from napari_lowrank.noise.correlation import Correlation
from napari_lowrank.patches.groups import PatchGroups
from napari_lowrank.patches.kernels import eigen, linalg
from napari_lowrank.patches.kernels.simd import buffer, buffer_of
from napari_lowrank.patches.recipe import Grouping
from napari_lowrank.patches.tuning import WHITE_SHARE

# The image's shape with its channels, and the grouping.
CASES = [
    ((1, 30, 27, 1), Grouping(5, 12, 3)),
    ((1, 30, 27, 1), Grouping(8, 17, 3, search=64)),
    ((1, 45, 38, 3), Grouping(3, 32, 3)),
    ((1, 30, 27, 1), Grouping(5, 24, 5, wider=3)),
    ((2, 30, 27, 2), Grouping(9, 10, 3)),
    ((7, 20, 19, 1), Grouping(4, 20, 3, search=16, depth=3, depth_stride=2, reach=2)),
    ((3, 12, 21, 2), Grouping(3, 9, 2, search=16, depth=2, reach=1)),
]
START = (0, 0, 0)


def draw(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def all_corners(groups):
    """Return the (group, member, 3) corners in the whole image."""
    batches = (groups.batch(i) for i in range(len(groups)))
    return np.concatenate(
        [
            np.stack(np.unravel_index(b.corners, b.shape), -1) + [part.start for part in b.box]
            for b in batches
        ]
    )


def box(corner, patch):
    return tuple(slice(start, start + side) for start, side in zip(corner, patch, strict=True))


def cut(image, corners, patch):
    return np.array([image[box(corner, patch)].ravel() for corner in corners], float)


def average(shape, patch, corners, filtered):
    """Average `filtered(group) -> (matrix, weight)` over the patches that cover each pixel."""
    total, weights = np.zeros(shape), np.zeros(shape)
    for group in corners:
        matrix, weight = filtered(group)
        for corner, row in zip(group, matrix, strict=True):
            total[box(corner, patch)] += weight * row.reshape(*patch, -1)
            weights[box(corner, patch)] += weight
    return total / weights


@pytest.mark.parametrize(
    ("shape", "grouping"),
    [
        *CASES,
        ((1, 60, 50, 1), Grouping(4, 96, 4, search=48)),
        ((1, 40, 40, 1), Grouping(3, 255, 3)),
    ],
)
def test_matching_finds_the_nearest_patches(shape, grouping):
    guide, patch = draw(*shape), grouping.shape
    last = np.subtract(shape[:3], patch)
    grids = ([*range(0, n, step), n] for n, step in zip(last, grouping.strides, strict=True))
    references = list(product(*grids))
    found = {
        frozenset(map(tuple, g)) for g in all_corners(PatchGroups(guide, None, grouping, START))
    }
    for reference in references[::7]:
        low = np.subtract(reference, np.array(grouping.window) // 2)
        window = list(
            product(*map(range, np.maximum(low, 0), np.minimum(low + grouping.window, last + 1)))
        )
        distances = np.square(cut(guide, window, patch) - cut(guide, [reference], patch)).sum(
            axis=1
        )
        order = np.argsort(distances)
        if distances[order[grouping.members]] > 1.001 * distances[order[grouping.members - 1]]:
            assert frozenset(window[i] for i in order[: grouping.members]) in found


@pytest.mark.parametrize(("count", "rows"), [(1, 2), (37, 10), (16, 16), (5, 33)])
@pytest.mark.parametrize("strength", [0, 10, 1000])
def test_eigenvectors_match_the_svd(count, rows, strength):
    groups = draw(count, rows, 50) + strength * draw(count, rows, 1) * draw(count, 1, 50, seed=1)
    groups[count // 2, 0] = groups[count // 2, 1]
    groups[1:2] = 0
    grams = groups @ groups.swapaxes(1, 2)
    values, vectors = eigen.gram_spectra(grams)
    expected = np.linalg.svd(groups.astype(float), compute_uv=False) ** 2
    np.testing.assert_allclose(values**2, expected, rtol=2e-3, atol=1e-6 * expected.max())
    rebuilt = vectors.swapaxes(1, 2) @ (values[..., None] ** 2 * vectors)
    np.testing.assert_allclose(rebuilt, grams, atol=3e-3 * expected.max())
    identities = np.broadcast_to(np.eye(rows), grams.shape)
    np.testing.assert_allclose(vectors @ vectors.swapaxes(1, 2), identities, atol=1e-5)


def test_among_equal_patches_the_closest_are_taken():
    groups = PatchGroups(np.zeros((1, 40, 40, 1), np.float32), None, Grouping(4, 9, 4), START)
    found = [set(map(tuple, group)) for group in all_corners(groups)]
    assert set(product([0], (15, 16, 17), (15, 16, 17))) in found


@pytest.mark.parametrize(("shape", "grouping"), CASES)
def test_stacks_are_gathered_and_averaged(shape, grouping):
    image, per_patch = draw(*shape), 1 + draw(*shape[:3], seed=1) ** 2
    groups = PatchGroups(image, None, grouping, (0, 1, 2))

    def stack_filter(stack, given):
        return stack - stack.mean(axis=1, keepdims=True), given[:, 0, 0]

    def filtered(group):
        matrix = cut(image, group, grouping.shape)
        return matrix - matrix.mean(axis=0), per_patch[tuple(group[0])]

    expected = average(shape, grouping.shape, all_corners(groups), filtered)
    np.testing.assert_allclose(
        groups.removed_by(image, stack_filter, per_patch[..., None]), expected, atol=1e-5
    )


@pytest.mark.parametrize(
    ("across_patches", "correlation"), [(False, (0, 0)), (False, (0.2, 0.4)), (True, (0, 0))]
)
@pytest.mark.parametrize(("shape", "grouping"), CASES)
def test_ridge_filter(shape, grouping, across_patches, correlation):
    pilot, data, variance = (draw(*shape, seed=seed) for seed in range(3))
    variance, patch = 0.5 + variance**2, grouping.shape
    groups = PatchGroups(pilot, None, grouping, START)
    z, y, x, channel = np.indices((*patch, shape[3])).reshape(4, -1)
    within = np.equal.outer(channel, channel) * np.equal.outer(z, z) * 1.0
    for along, value in zip((y, x), correlation, strict=True):
        within *= value ** (np.subtract.outer(along, along) ** 2)
    within = (1 - WHITE_SHARE) * within + WHITE_SHARE * np.eye(len(within))

    def filtered(group):
        q, m, v = (cut(image, group, patch) for image in (pilot, data, variance))
        q, m = q - q.mean(axis=0), m - m.mean(axis=0)
        if not across_patches:
            q, m, v = q.T, m.T, v.T
        noise = v.sum(axis=1)
        covariance = np.diag(noise) if across_patches else within * np.sqrt(np.outer(noise, noise))
        system = q @ q.T + covariance
        removed = covariance @ np.linalg.solve(system, m)
        kept = np.sum(1 - noise / np.diag(np.linalg.cholesky(system)) ** 2)
        return removed if across_patches else removed.T, 1 / (1 + max(kept, 0))

    expected = average(shape, patch, all_corners(groups), filtered)
    found = groups.removed_by_ridge(pilot, data, variance, Correlation(correlation), across_patches)
    np.testing.assert_allclose(found, expected, atol=2e-4)


def test_a_flat_group_gives_its_mean():
    data, grouping = draw(1, 30, 27, 1), Grouping(5, 12, 3)
    groups = PatchGroups(data, None, grouping, START)
    found = groups.removed_by_ridge(0.01 * data, data, np.ones_like(data), Correlation(), False)

    def filtered(group):
        matrix = cut(data, group, grouping.shape)
        return matrix - matrix.mean(axis=0), 1

    expected = average(data.shape, grouping.shape, all_corners(groups), filtered)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_guide_that_is_not_finite_gives_patches_within_the_image():
    guide = np.where(draw(1, 20, 20, 1) > 0, np.nan, np.inf).astype(np.float32)
    corners = all_corners(PatchGroups(guide, None, Grouping(4, 9, 4), START))
    assert corners.max() <= 16


@pytest.mark.parametrize("sigma", [1e-7, 1e-12])
def test_noise_below_the_rounding_leaves_the_image_as_it_is(sigma):
    y, x = np.indices((64, 64))
    clean = np.sin(0.1 * x + 0.07 * y)
    np.testing.assert_allclose(lr.denoise(clean, lr.Gaussian(sigma)).image, clean, atol=1e-6)


@njit
def least_squares(design, values, system, flipped, work):
    """Call the helpers, which have no entry point for Python."""
    linalg.add_product(system, design, design, np.intp(1))
    linalg.solve(system, values, work)
    linalg.transpose(values, flipped)


@pytest.mark.parametrize(("size", "sides"), [(8, 8), (24, 16), (40, 72)])
def test_tiled_linear_algebra(size, sides):
    design, values = draw(100, size), draw(size, sides, seed=1)
    flipped = buffer(sides, size)
    least_squares(buffer_of(design), buffer_of(values), buffer(size, size), flipped, buffer(64))
    np.testing.assert_allclose(flipped.T, np.linalg.solve(design.T @ design, values), atol=1e-5)
