import csv

import numpy as np
import pytest
from matplotlib.figure import Figure

import napari_lowrank as lr
from napari_lowrank.plots import write_spectrum


@pytest.fixture
def ax():
    return Figure(layout="constrained").add_subplot()


def spectrum_of(values, edge):
    values = np.asarray(values, float)
    return lr.Spectrum(values, np.where(values > edge, 0.5, 0), values > edge, edge)


def test_spectrum_shows_before_after_and_the_edge(ax):
    assert lr.plot_spectrum(spectrum_of([8, 4, 1, 0.9], 1.5), ax) is ax
    lines = {line.get_label(): line for line in ax.lines}
    assert lines["Before"].get_xydata().tolist() == [[1, 8], [2, 4], [3, 1], [4, 0.9]]
    assert lines["After"].get_xydata().tolist() == [[1, 4], [2, 2]]
    assert list(lines["Noise edge"].get_ydata()) == [1.5, 1.5]
    assert ax.collections[0].get_paths()[0].get_extents().intervalx.tolist() == [0.5, 2.5]
    assert ax.get_yscale() == "log"


def test_a_few_components_of_2000_stay_apart(ax):
    lr.plot_spectrum(spectrum_of([90, 20, 5, *np.linspace(1, 0.5, 1900), *[1e-16] * 97], 1.1), ax)
    ax.figure.draw_without_rendering()
    assert np.diff(ax.transData.transform([[1, 1], [2, 1], [3, 1]])[:, 0]).min() > 15
    assert ax.get_ylim()[0] > 1e-3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("values", "edge"), [([0, 0], 0), ([1, 0.5], 2), ([3], 1)])
def test_spectra_with_nothing_to_show_still_draw(ax, values, edge):
    lr.plot_spectrum(spectrum_of(values, edge), ax).figure.draw_without_rendering()
    assert 0 < ax.get_ylim()[0] < ax.get_ylim()[1]


def test_csv_holds_every_digit(tmp_path):
    spectrum = spectrum_of([np.pi, 1 / 3], 1)
    write_spectrum(tmp_path / "a.csv", spectrum)
    with (tmp_path / "a.csv").open() as stream:
        rows = [list(map(float, row.values())) for row in csv.DictReader(stream)]
    assert rows == [[1, np.pi, np.pi / 2, 0.5, 1, 1], [2, 1 / 3, 0, 0, 0, 1]]


def test_pixel_spectrum_names_its_axis_and_checks_lengths(ax):
    lr.plot_pixel_spectrum([1, 3], [2, 2], ax, wavelengths=[0.1, 0.2], units="ns")
    assert ax.get_xlabel() == "Time (ns)"
    assert ax.lines[1].get_xydata().tolist() == [[0.1, 2], [0.2, 2]]
    with pytest.raises(ValueError, match="3 wavelengths for 2 bands"):
        lr.plot_pixel_spectrum([1, 3], None, ax, wavelengths=[1, 2, 3])
    with pytest.raises(ValueError, match="one value for each band"):
        lr.plot_pixel_spectrum(np.ones((2, 2)), np.ones((2, 2)), ax)


def test_a_result_can_be_plotted():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.linspace(5, 50, 20)[:, None, None] * rng.uniform(0.5, 2, (32, 32)))
    result = lr.denoise(counts, lr.Poisson(gain=1), unfolding="bands")

    figure = Figure(layout="constrained")
    variance, _, bands = lr.plot_noise_check(result.check, figure)
    figure.draw_without_rendering()
    assert figure.get_suptitle().split() == result.check.verdict.split()
    mean, measured = variance.lines[0].get_data()
    assert measured == pytest.approx(mean, rel=0.3)
    assert len(bands.lines[0].get_ydata()) == 20

    image, shape = lr.plot_component(result.component(0), Figure())
    assert image.images[0].get_array().shape == (32, 32)
    assert len(shape.lines[-1].get_ydata()) == 20
