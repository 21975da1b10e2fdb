"""Figures that show what was kept and what was removed, for the dock and for scripts alike."""

import csv
import os
from collections.abc import Callable
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from napari_lowrank._typing import Array
from napari_lowrank.matrix.spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

    from napari_lowrank.noise.check import FitCheck

Drawing = Callable[["Figure"], object]

_MEASURED, _KEPT, _MODEL = "0.55", "C0", "C1"
_DEVIATIONS = 1.96  # on either side, which hold 95% of a normal law
_LINEAR_UP_TO = 30  # components; with more, the few strong ones would crowd at the left
_WIDE_SPAN = 30  # largest value over least: about a decade and a half
_QUANTITIES = {
    "Wavelength": ("nm", "nanometers", "um", "µm", "μm", "micrometers", "microns"),
    "Wavenumber": ("cm-1", "1/cm"),
    "Time": ("ps", "ns", "us", "µs", "ms", "s", "min", "h", "days"),
    "Energy": ("ev", "kev"),
}


def _new_figure(width: float, height: float) -> "FigureBase":
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def save_drawing(drawing: Drawing, path: Path, inches: tuple[float, float], dpi: int = 150) -> None:
    """Save a drawing in matplotlib's own colours, without pyplot or a display."""
    from matplotlib.figure import Figure

    drawing(figure := Figure(figsize=inches, layout="constrained"))
    figure.savefig(path, format=path.suffix[1:] or "png", dpi=dpi)


def save_spectrum_plot(path: Path, spectrum: Spectrum, caption: str = "") -> None:
    """Save what `plot_spectrum` draws, over a caption."""

    def draw(figure: "Figure") -> None:
        plot_spectrum(spectrum, figure.add_subplot())
        figure.supxlabel(fill(caption, 80), fontsize="small")

    save_drawing(draw, path, (6, 4))


def _is_narrow(figure: Any) -> bool:
    """Return whether two panels are better stacked than side by side, as in a dock."""
    return bool(figure.bbox.height > 0.8 * figure.bbox.width)


def _make_logarithmic(ax: "Axes", name: str, span: float) -> None:
    """Give the x or y axis a log scale, for values whose largest is `span` times the least.

    The labels are plain text with no minor ticks, which draws several times faster.
    """
    from matplotlib.ticker import LogLocator, NullLocator

    getattr(ax, f"set_{name}scale")("log", nonpositive="mask")
    axis = getattr(ax, f"{name}axis")
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if span < _WIDE_SPAN else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def _band_positions(
    ax: "Axes", count: int, wavelengths: ArrayLike | None, units: str | None
) -> Array:
    """Return where each band lies on the x axis, and label that axis."""
    if wavelengths is None:
        ax.set_xlabel("Band")
        ax.locator_params(axis="x", integer=True)
        return np.arange(count)
    if np.shape(wavelengths) != (count,):
        raise ValueError(
            f"There are {np.size(wavelengths)} wavelengths for {count} bands. "
            "Give one for each band, or None."
        )
    known = (name for name, spellings in _QUANTITIES.items() if str(units).lower() in spellings)
    quantity = next(known, "Wavelength")
    ax.set_xlabel(f"{quantity} ({units})" if units else quantity, parse_math=False)
    return np.asarray(wavelengths, float)


def plot_spectrum(spectrum: Spectrum, ax: "Axes | None" = None) -> "Axes":
    """Plot the singular values before and after shrinkage, the active set and the noise edge.

    Parameters
    ----------
    spectrum : Spectrum
        The ``spectrum`` of a result.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Components are numbered from 1 along x, which is logarithmic when there are many.
    """
    if ax is None:
        ax = _new_figure(6, 4).add_subplot()
    before = np.asarray(spectrum.singular_values, float)
    after = before * spectrum.weights
    number = np.arange(1, len(before) + 1)
    kept, count = spectrum.active & (after > 0), np.count_nonzero(spectrum.active)

    ax.plot(number, before, ".-", color=_MEASURED, linewidth=0.8, label="Before")
    ax.plot(number[kept], after[kept], "o", color=_KEPT, markersize=3.5, label="After")
    ax.axhline(spectrum.edge, color=_MODEL, linestyle="--", linewidth=1, label="Noise edge")
    ax.fill_between(
        np.repeat(number, 2) + np.tile([-0.5, 0.5], len(number)),
        0,
        1,
        where=np.repeat(spectrum.active, 2).tolist(),
        transform=ax.get_xaxis_transform(),
        color=_KEPT,
        alpha=0.15,
        linewidth=0,
        label=f"Kept: {count} of {len(before)}" if count else "All of these are noise",
    )

    shown = np.concatenate([before, after[kept], [spectrum.edge]])
    shown = shown[np.isfinite(shown) & (shown > 0)]
    low, high = (shown.min(), shown.max()) if len(shown) else (0.1, 1.0)
    # Dead bands leave values at rounding error, which would squeeze the rest into a line.
    low = max(low, min(spectrum.edge, high) / 100)
    ax.set_ylim(low / 1.5, high * 1.5)
    ax.set(xlim=(0.5, len(before) + 0.5), xlabel="Component", ylabel="Singular value")
    _make_logarithmic(ax, "y", high / low)
    if len(before) > _LINEAR_UP_TO:
        _make_logarithmic(ax, "x", np.inf)
    else:
        ax.locator_params(axis="x", integer=True)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, borderpad=0)
    return ax


def write_spectrum(path: str | os.PathLike[str], spectrum: Spectrum) -> None:
    """Write a spectrum as CSV, one row for each component.

    Parameters
    ----------
    path : path-like
        The file to write.
    spectrum : Spectrum
        The ``spectrum`` of a result.
    """
    before = spectrum.singular_values
    columns = {
        "component": np.arange(1, len(before) + 1),
        "before": before,
        "after": before * spectrum.weights,
        "weight": spectrum.weights,
        "active": spectrum.active.astype(int),
        "noise_edge": np.full(len(before), spectrum.edge),
    }
    with Path(path).expanduser().open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow(columns)
        writer.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))


def plot_component(
    component: tuple[ArrayLike, ArrayLike],
    figure: "FigureBase | None" = None,
    *,
    wavelengths: ArrayLike | None = None,
    units: str | None = None,
) -> "tuple[Axes, Axes]":
    """Plot a component's eigen-image and its spectral shape.

    Parameters
    ----------
    component : (ndarray, ndarray)
        The pair that ``Result.component(k)`` returns.
    figure : matplotlib.figure.Figure or SubFigure, optional
        An empty figure to draw in. By default a new one.
    wavelengths : array_like, optional
        The position of each band: a wavelength, time or energy.
    units : str, optional
        The units of `wavelengths`.

    Returns
    -------
    (Axes, Axes)
        Those of the eigen-image and of the spectral shape.
    """
    eigen_image, shape = map(np.asanyarray, component)
    if figure is None:
        figure = _new_figure(8, 3.5)
    if _is_narrow(figure):
        picture, curve = figure.subplots(2, 1, height_ratios=(2, 1))
    else:
        picture, curve = figure.subplots(1, 2)
    if eigen_image.ndim == 1:  # of a table
        picture.plot(eigen_image, ".", color=_KEPT, markersize=3)
        picture.set(title="Score", xlabel="Spectrum")
    else:
        finite = eigen_image[np.isfinite(eigen_image)]
        low, high = np.percentile(finite, [1, 99]) if finite.size else (0, 1)
        picture.imshow(eigen_image, cmap="gray", vmin=low, vmax=high)
        picture.set_title("Eigen-image")
        picture.set_axis_off()
    curve.axhline(0, color=_MEASURED, linewidth=0.6)
    positions = _band_positions(curve, len(shape), wavelengths, units)
    curve.plot(positions, shape, color=_KEPT, linewidth=1)
    curve.set_title("Spectral shape")
    return picture, curve


def plot_pixel_spectrum(
    noisy: ArrayLike,
    denoised: ArrayLike | None,
    ax: "Axes | None" = None,
    *,
    wavelengths: ArrayLike | None = None,
    units: str | None = None,
    error: ArrayLike | None = None,
) -> "Axes":
    """Plot one pixel's spectrum, decay or time series, before and after denoising.

    Parameters
    ----------
    noisy, denoised : array_like
        One value for each band, such as ``cube[:, y, x]``. `denoised` may be None.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    wavelengths : array_like, optional
        The position of each band: a wavelength, time or energy.
    units : str, optional
        The units of `wavelengths`.
    error : array_like, optional
        The same pixel of ``Result.error``. The 95% band around `denoised` is shaded.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ValueError
        If they are not one-dimensional and of one length.
    """
    shapes = [np.shape(values) for values in (noisy, denoised, error) if values is not None]
    if len(shapes[0]) != 1 or len(set(shapes)) != 1:
        raise ValueError(
            f"The spectra have shapes {shapes}. Give one value for each band, "
            "such as cube[:, y, x]."
        )
    if ax is None:
        ax = _new_figure(6, 4).add_subplot()
    positions = _band_positions(ax, shapes[0][0], wavelengths, units)
    ax.plot(positions, noisy, ".-", color=_MEASURED, linewidth=0.6, markersize=3, label="Noisy")
    if denoised is not None:
        ax.plot(positions, denoised, color=_KEPT, linewidth=1.3, label="Denoised")
        if error is not None:
            low, high = np.asarray(denoised) + np.outer([-1, 1], np.multiply(_DEVIATIONS, error))
            ax.fill_between(positions, low, high, color=_KEPT, alpha=0.3, lw=0, label="95% band")
    ax.set_ylabel("Value")
    ax.legend(loc="upper right", frameon=False)
    return ax


def plot_noise_check(check: "FitCheck", figure: "FigureBase | None" = None) -> "tuple[Axes, ...]":
    """Plot what was removed beside what the noise model predicts.

    Parameters
    ----------
    check : FitCheck
        The ``check`` of a result.
    figure : matplotlib.figure.Figure or SubFigure, optional
        An empty figure to draw in. By default a new one. Its title becomes the verdict.

    Returns
    -------
    tuple of Axes
        Those of the variance against the mean, of the residual's histogram and, if there are
        several bands, of sigma per band.
    """
    if figure is None:
        figure = _new_figure(7, 5)
    has_bands = len(check.band_sigma) > 1
    rows: Any = [["variance", "histogram"]]
    if has_bands:
        rows.append(["bands", "bands"])
    elif _is_narrow(figure):
        rows = [["variance"], ["variance"], ["histogram"]]
    panels = figure.subplot_mosaic(rows)
    figure.suptitle(fill(check.verdict, 80), fontsize="medium")

    ax = panels["variance"]
    ax.plot(check.levels, check.measured_variance, ".", color=_KEPT, label="Removed")
    ax.plot(check.levels, check.model_variance, color=_MODEL, linewidth=1, label="Model")
    if min(_span(check.levels), _span(check.model_variance)) > _WIDE_SPAN:
        _make_logarithmic(ax, "x", _span(check.levels))
        _make_logarithmic(ax, "y", _span(check.model_variance))
    else:
        ax.set_ylim(bottom=0)
        ax.locator_params(nbins=4)
    ax.set(xlabel="Mean", ylabel="Variance")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, borderpad=0)

    ax = panels["histogram"]
    ax.stairs(check.histogram, check.histogram_edges, fill=True, color=_KEPT)
    ax.set(xlabel="Residual / sigma", yticks=[])

    if has_bands:
        ax = panels["bands"]
        bands = _band_positions(ax, len(check.band_sigma), None, None)
        ax.plot(bands, check.band_sigma, ".", color=_KEPT, markersize=3)
        ax.plot(bands, check.model_band_sigma, color=_MODEL, linewidth=1)
        if (span := _span(check.model_band_sigma)) > _WIDE_SPAN:
            _make_logarithmic(ax, "y", span)
        else:
            ax.set_ylim(bottom=0)
        ax.set_ylabel("Sigma")
    return tuple(panels.values())


def _span(values: Array) -> float:
    """Return the largest value over the least, or 1 if they do not suit a log scale."""
    values = values[np.isfinite(values)]
    return float(values.max() / values.min()) if len(values) and values.min() > 0 else 1.0
