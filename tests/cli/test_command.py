import os
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
import rasterio
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import napari_lowrank as lr
from napari_lowrank.cli import main
from napari_lowrank.image.scene import axes_of
from napari_lowrank.io import files

RNG = np.random.default_rng(0)
CLEAN = np.einsum("bk,kyx->byx", RNG.random((24, 2)), RNG.random((2, 32, 40))) * 10
NOISY = (CLEAN + RNG.normal(0, 0.5, CLEAN.shape)).astype("float32")
MAP = {"crs": "EPSG:32633", "transform": [30, 0, 1000, 0, -30, 9000]}
QUICK = "--unfolding bands --sigma 0.5"

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    return tmp_path


@pytest.fixture
def run(capsys):
    def denoise(arguments):
        status = main(["denoise", *arguments.split()])
        return status, *capsys.readouterr()

    return denoise


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def denoised(image=NOISY, **options):
    return lr.denoise(image, lr.Gaussian(0.5), unfolding="bands", **options).image


@pytest.mark.parametrize("streamed", [False, True])
def test_keep_type_rounds_and_clips_but_never_onto_nodata(run, monkeypatch, streamed):
    monkeypatch.setattr(files, "LAZY_ABOVE", 0 if streamed else files.LAZY_ABOVE)
    image = (25 * NOISY - 20).clip(1, 255).astype("uint8")
    image[:, :2, :2] = 0
    lr.write("a.tif", image, metadata={"nodata": 0})
    command = "a.tif --unfolding bands --sigma 12 -o"
    assert run(f"{command} whole.tif --keep-type")[0] == run(f"{command} float.tif")[0] == 0
    whole, exact = (lr.read(f"{name}.tif", lazy=False) for name in ("whole", "float"))
    assert (whole.dtype, whole.metadata["nodata"]) == (np.uint8, 0)
    assert exact.data.min() < 0
    assert_array_equal(whole.data, np.where(image, exact.data.round().clip(1, 255), 0))
    assert "add --overwrite" in run(f"{command} whole.tif")[2]


def test_folder_of_every_format(run, folder):
    inputs = ["a.bil", "b.tif", "c.npy", "d.mat", "e.zarr"]
    for name in inputs:
        lr.write(f"in/{name}", NOISY, metadata=MAP | {"wavelengths": list(range(24))})
    status, out, err = run("in -o out --unfolding bands")
    assert (status, err) == (0, "")
    assert out.count("Gaussian noise, sigma 0.") == 5
    expected = lr.denoise(NOISY, unfolding="bands").image
    assert np.std(expected - CLEAN) < 0.2
    for name in inputs:
        result = lr.read(f"out/{name}")
        assert_array_equal(result, expected)
        assert result.metadata["transform"] == MAP["transform"]
        assert result.metadata["wavelengths"] == list(range(24))
        assert result.metadata["lowrank"]["noise"]["family"] == "gaussian"
    assert run("in -o out --unfolding bands")[1].count("skipped") == 5


@pytest.mark.parametrize(
    ("flags", "noise", "options"),
    [
        ("--gain 0.1 --read-noise 0.2", lr.Poisson(0.1, read_noise=0.2), {}),
        ("--sigma 1 --correlation 0.2 0", lr.Gaussian(1, correlation=(0.2, 0)), {}),
        ("--gain " + ",".join(["0.1", "0.2"] * 12), lr.Poisson([0.1, 0.2] * 12), {}),
        ("--band-correlation 0.3,0.1", lr.Gaussian(band_correlation=(0.3, 0.1)), {}),
        ("--db-per-unit 0.5 --scale db", lr.Gamma(scale="db", db_per_unit=0.5), {}),
        ("--repair", "auto", {"repair": True}),
        ("--looks 40 --scale amplitude", lr.Gamma(40, "amplitude"), {}),
        ("--noise gaussian --active-set 1", "gaussian", {"active_set": 1}),
        (
            "--sigma 1 --shrinker soft --no-whiten",
            lr.Gaussian(1),
            {"shrinker": "soft", "whiten": False},
        ),
        ("--sigma " + ",".join(["1", "2"] * 12), lr.Gaussian([1, 2] * 12), {}),
    ],
)
@pytest.mark.filterwarnings("ignore::napari_lowrank.DenoiseWarning")
def test_flags_are_the_options_of_denoise(run, flags, noise, options):
    np.save("a.npy", NOISY + 5)
    assert run(f"a.npy -o b.npy --unfolding bands {flags}")[0] == 0
    expected = lr.denoise(NOISY + 5, noise, unfolding="bands", **options).image
    assert_array_equal(np.load("b.npy"), expected)


def test_mask_and_nodata(run, folder):
    image, valid = NOISY.copy(), np.ones(NOISY.shape[1:], bool)
    image[:, :3], valid[-5:] = -9999, False
    np.save("in/a.npy", image)
    np.save("in/mask.npy", valid)
    assert run(f"in -o out --format tiff --mask in/mask.npy --nodata -9999 {QUICK}")[0] == 0
    assert names(folder / "out") == ["a.tif"]
    result = lr.read("out/a.tif")
    assert_array_equal(result, denoised(image, mask=valid, nodata=-9999))
    assert result.metadata["nodata"] == -9999


def test_bands_last_stay_last_unless_the_format_changes(run):
    image = NOISY.transpose(1, 2, 0)
    tifffile.imwrite("a.tif", image)
    for name in ("b.tif", "b.hdr"):
        assert run(f"a.tif -o {name} --band-axis -1 {QUICK}")[0] == 0
    expected = denoised(image, band_axis=-1)
    assert_array_equal(tifffile.imread("b.tif"), expected)
    assert_array_equal(lr.read("b.hdr"), expected.transpose(2, 0, 1))


def test_large_file_is_streamed(run, monkeypatch):
    monkeypatch.setattr(files, "LAZY_ABOVE", 1000)
    lr.write("a.hdr", NOISY, metadata=MAP)
    assert run(f"a.hdr a.img -o b.tif {QUICK}")[0] == 0
    with rasterio.open("b.tif") as dataset:
        assert_allclose(dataset.read(), denoised(), atol=1e-4)


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("name", ["b.npy", "b.hdr"])
def test_axes_and_lost_signal_are_printed(run, monkeypatch, streamed, name):
    monkeypatch.setattr(files, "LAZY_ABOVE", 1000 if streamed else files.LAZY_ABOVE)
    image = NOISY.transpose(1, 2, 0).copy()
    image[20:23, 9:12, 5] += 3
    np.save("a.npy", image)
    command = f"a.npy -o {name} --axes yxb --active-set 2 --overwrite {QUICK}"
    _, out, err = run(command)
    assert "Axes yxb: 24 bands" in out
    assert "signal was removed too, in 1 place" in out
    assert re.search(r"most at index \(2[012], (9|10|11), 5\)", err)
    assert "Only noise was removed" in run(f"{command} --keep-rare")[1]


def test_bad_files_are_reported_and_the_rest_finish(run, folder):
    for name in ("a.img", "c.img", "d.img"):
        lr.write(f"in/{name}", NOISY)
    os.truncate("in/a.img", 100)
    (folder / "in" / "b.tif").write_text("not a TIFF")
    (folder / "in" / "d.img").unlink()
    status, _, err = run(f"in missing.npy -o out {QUICK}")
    assert status == 1
    for cause in ("holds 100 bytes", "does not begin as", "no data file", "does not exist"):
        assert cause in err
    assert "4 of 5 images failed: a.img, b.tif, d.hdr, missing.npy" in err
    assert names(folder / "out") == ["c.hdr", "c.img"]


def test_other_results_are_replaced_only_when_asked(run, folder):
    np.save("a.npy", NOISY)
    run(f"a.npy -o b.tif {QUICK}")
    before = contents(folder)
    status, _, err = run(f"a.npy -o b.tif {QUICK} --active-set 1")
    assert (status, contents(folder)) == (1, before)
    assert "add --overwrite" in err
    np.save("a.npy", NOISY[:, :30])
    assert run(f"a.npy -o b.tif {QUICK}")[0] == 1
    assert run(f"a.npy -o b.tif {QUICK} --overwrite")[0] == 0
    assert lr.read("b.tif").shape == (24, 30, 40)


@posix
@pytest.mark.parametrize(
    "arguments",
    [
        "in -o in",
        "in -o link",
        "in/a.dat -o in/a.hdr",
        "in/a.hdr -o twin.img",
        "in/b.zarr -o in/b.zarr/inner.tif",
        "in/a.hdr --mask mask.npy -o mask.npy",
    ],
)
def test_an_input_is_never_replaced(run, folder, arguments):
    lr.write("in/a.dat", NOISY)
    lr.write("in/b.zarr", NOISY)
    np.save("mask.npy", NOISY[0] < 99)
    (folder / "link").symlink_to("in")
    (folder / "twin.img").hardlink_to("in/a.dat")
    before = contents(folder)
    status, _, err = run(f"{arguments} --overwrite {QUICK}")
    assert (status, contents(folder)) == (1, before)
    assert "would change an input" in err


def test_inputs_with_one_output_name_are_both_refused(run, folder):
    for name in ("a.npy", "a.tif", "b.npy"):
        lr.write(f"in/{name}", NOISY)
    status, _, err = run(f"in -o out --format zarr --overwrite {QUICK}")
    assert (status, err.count("would both be written")) == (1, 2)
    assert names(folder / "out") == ["b.zarr"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.npy -o b.png", "neither a folder nor named for a format"),
        ("a.npy b.npy -o c.tif", "-o must name a folder"),
        ("a.npy -o b.tif --format envi", "--format is envi"),
        ("in -o out", "holds no ENVI"),
        ("a.npy -o out --sigma -1", "sigma is -1"),
        ("a.npy -o out --sigma 1 --looks 2", "--looks is for gamma noise"),
        ("a.npy -o out --noise poisson --sigma 1", "--sigma is for gaussian noise"),
        ("a.npy -o out --active-set most", "active_set is 'most'"),
        ("a.npy -o out --mask none.npy", "--mask: "),
    ],
)
def test_wrong_command(run, folder, arguments, message):
    status, _, err = run(arguments)
    assert status == 2
    assert message in err
    assert names(folder) == ["in"]


def test_plot_can_be_added_to_a_finished_result(run, folder):
    np.save("a.npy", NOISY)
    run(f"a.npy -o b.tif {QUICK}")
    written = (folder / "b.tif").stat().st_mtime_ns
    assert run(f"a.npy -o b.tif --plot {QUICK}")[0] == 0
    assert (folder / "b.tif.spectrum.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / "b.tif").stat().st_mtime_ns == written


@posix
@pytest.mark.parametrize("kind", list(files.SUFFIXES))
def test_full_disk(run, folder, kind):
    import resource

    image = NOISY[0] if kind == "csv" else NOISY
    np.save("a.npy", image)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (image.nbytes // 2, limits[1]))
    try:
        status, _, err = run(f"a.npy -o out --format {kind} --sigma 0.5 --effort fast")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 1
    assert "There is no room" in err
    assert names(folder / "out") == []


# The command, with Qt and napari out of reach, pausing halfway through its second result.
PAUSING = """
import signal, sys, time
sys.modules.update(dict.fromkeys(["napari", "qtpy", "PyQt6", "PySide6", "PyQt5", "magicgui"]))
signal.signal(signal.SIGINT, signal.default_int_handler)
from napari_lowrank import cli
from napari_lowrank.io import raw

stream, calls = raw.stream, []
def pausing(array, sink):
    stream(array, sink)
    calls.append(array)
    if len(calls) == 2:
        print("paused", flush=True)
        time.sleep(60)
raw.stream = pausing
sys.exit(cli.main())
"""


@posix
@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGKILL", -9)])
def test_stopped_run_resumes(run, folder, name, status):
    for image in ("a.npy", "b.npy"):
        np.save(f"in/{image}", NOISY)
    arguments = f"in -o out --format envi {QUICK}"
    command = [sys.executable, "-c", PAUSING, "denoise", *arguments.split()]
    environment = {key: value for key, value in os.environ.items() if key != "DISPLAY"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        assert "paused\n" in process.stdout
        process.send_signal(getattr(signal, name))
        assert process.wait() == status
    hidden = [entry for entry in names(folder / "out") if entry.startswith(".")]
    assert names(folder / "out") == [*hidden, "a.hdr", "a.img"]
    assert len(hidden) == (name == "SIGKILL")

    status, out, _ = run(arguments)
    assert status == 0
    assert "a.npy: skipped" in out
    assert names(folder / "out") == ["a.hdr", "a.img", "b.hdr", "b.img"]
    assert_array_equal(lr.read("out/b.hdr"), denoised())


def test_the_fingerprint_is_that_of_the_first_release_so_its_results_are_skipped(run):
    np.save("a.npy", NOISY)
    os.utime("a.npy", (1e9, 1e9))
    run(f"a.npy -o b.npy {QUICK}")
    assert lr.read("b.npy").metadata["lowrank"]["fingerprint"] == "226b343fcadc8b093e762f8a346aa2dc"


@pytest.mark.parametrize("lazy", [False, True])
def test_the_error_map_is_written_and_added_by_a_rerun(run, folder, lazy, monkeypatch):
    lr.write("in/a.hdr", NOISY, metadata={"nodata": -1})
    if lazy:
        monkeypatch.setattr(
            "napari_lowrank.image.folders.denoise_file.read", lambda p, **_: lr.read(p, lazy=True)
        )
    assert "times weaker" in run(f"in/a.hdr -o a.ome.tif {QUICK}")[1]
    assert run(f"in/a.hdr -o a.ome.tif {QUICK} --error")[0] == 0
    error, miss = lr.read("a-error.ome.tif").data, lr.read("a.ome.tif").data - CLEAN
    assert np.mean(error**2) == pytest.approx(np.mean(miss**2), rel=0.3)
    assert "skipped" in run(f"in/a.hdr -o a.ome.tif {QUICK} --error")[1]


@pytest.mark.parametrize(
    ("axes", "shape", "name"),
    [("bn", (24, -1), "a.csv"), ("bn", (24, -1), "a.tif"), ("bbyx", (4, 6, 32, 40), "a.zarr")],
)
def test_tables_and_scans(run, axes, shape, name):
    np.save("in/a.npy", NOISY.reshape(shape))
    assert run(f"in/a.npy -o {name} {QUICK} --axes {axes} --error")[::2] == (0, "")
    result = lr.read(name)
    assert_allclose(result.data, denoised().reshape(shape), atol=1e-3)
    assert axes_of(result).letters == axes
    assert lr.read(name.replace(".", "-error.")).shape == result.shape
