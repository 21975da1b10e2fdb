"""TIFFs as microscopes and their software write them."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import napari_lowrank as lr
from napari_lowrank.cli import main
from napari_lowrank.io.files import open_image
from napari_lowrank.io.formats import tiff

OME = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">{}</OME>'
GREY = {"photometric": "minisblack", "metadata": None}


def counts(*shape):
    return np.random.default_rng(0).poisson(40, shape).astype("u2")


def write_set(folder, data, file_of, *, companion=False, name="{}.ome.tif"):
    """Write (position, z, channel, y, x), with each plane in the file that `file_of` names."""
    pages, images = {}, ""
    for position, stack in enumerate(data):
        planes = ""
        for z, c in np.ndindex(stack.shape[:2]):
            own = pages.setdefault(key := file_of(position, c), [])
            planes += f'<TiffData FirstZ="{z}" FirstC="{c}" IFD="{len(own)}" PlaneCount="1">'
            planes += f'<UUID FileName="{name.format(key)}">urn:uuid:{key}</UUID></TiffData>'
            own.append(stack[z, c])
        sizes = " ".join(f'Size{a}="{n}"' for a, n in zip("ZCYX", stack.shape, strict=True))
        images += f'<Image><Pixels DimensionOrder="XYCZT" SizeT="1" {sizes} '
        images += f'PhysicalSizeZ="{position + 2}">{planes}</Pixels></Image>'
    if companion:
        (folder / "set.companion.ome").write_text(OME.format("set", images))
        images = '<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:set"/>'
    for key, own in pages.items():
        tifffile.imwrite(
            folder / f"{key}.ome.tif", own, description=OME.format(key, images), **GREY
        )


@pytest.mark.parametrize("companion", [False, True])
@pytest.mark.parametrize("file_of", ["p{0}".format, "p{0}c{1}".format])
def test_a_set_with_a_file_a_position_or_channel(tmp_path, file_of, companion):
    data = counts(2, 3, 2, 8, 9)
    write_set(tmp_path, data, file_of, companion=companion)
    for position in range(2):
        scene = lr.read(tmp_path / f"{file_of(position, 1)}.ome.tif")
        assert_array_equal(scene.data, data[position])
        assert scene.metadata["axis_labels"] == ["z", "channel", "y", "x"]
        assert scene.metadata["scale"] == [position + 2, 1, 1, 1]


def test_a_set_is_one_input_and_must_lie_in_one_folder(tmp_path):
    data = counts(1, 1, 2, 24, 24)
    write_set(tmp_path, data, "c{1}".format)
    assert main(["denoise", str(tmp_path), "-o", f"{tmp_path}/out/", "--sigma", "6"]) == 0
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["c0.ome.tif"]
    (tmp_path / "c1.ome.tif").unlink()
    with pytest.raises(ValueError, match=r"'c1.ome.tif', which is not a file in the same folder"):
        lr.read(tmp_path / "c0.ome.tif")
    write_set(tmp_path, data, "c{1}".format, name="out/../{}.ome.tif")
    with pytest.raises(ValueError, match="same folder"):
        lr.read(tmp_path / "c0.ome.tif")


@pytest.mark.parametrize("shape", [(3, 8, 9), (12, 8, 9), (5, 2, 8, 9)])
def test_frames_that_were_appended(tmp_path, shape):
    movie = counts(*shape)
    for frame in movie:
        tifffile.imwrite(tmp_path / "a.tif", frame, append=True)
    assert_array_equal(lr.read(tmp_path / "a.tif").data, movie)
    assert_array_equal(lr.read(tmp_path / "a.tif", variable="1").data, movie[1])


@pytest.mark.parametrize("samples", [None, "contig", "separate"])
@pytest.mark.parametrize(
    "storage",
    [
        {"byteorder": ">"},
        {"compression": "lzw", "predictor": True, "rowsperstrip": 7},
        {"compression": "jpeg2000", "tile": (16, 32)},
    ],
)
def test_any_window_of_scattered_pages(tmp_path, storage, samples):
    data = counts(4, 3, 37, 45) if samples else counts(4, 37, 45)
    options = GREY | ({"photometric": "rgb", "planarconfig": samples} if samples else {}) | storage
    with tifffile.TiffWriter(tmp_path / "a.tif", byteorder=options.pop("byteorder", "<")) as file:
        for page in data:
            file.write(page.transpose(1, 2, 0) if samples == "contig" else page, **options)
    ((stored, _),) = open_image(tmp_path / "a.tif")
    assert_array_equal(stored[:], data)
    window = np.s_[1::2, 1:, 15:36:4, 30:] if samples else np.s_[3, 15:36:4, 30:]
    assert_array_equal(stored[window], data[window])


def test_one_page_in_jpeg_2000(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", counts(37, 45), compression="jpeg2000")
    assert_array_equal(lr.read(tmp_path / "a.tif").data, counts(37, 45))


@pytest.mark.parametrize("shape", [(8, 9), (2, 8, 9)])
@pytest.mark.parametrize(
    ("fields", "curve"),
    [
        ({"cf": 0, "c0": -32768.0, "c1": 1.0}, lambda x: x - 32768),
        ({"cf": 1, "c0": 1.0, "c1": 2.0, "c2": 0.5}, lambda x: 1 + 2 * x + x * x / 2),
        ({"cf": 5, "c0": 3.0, "c1": 0.5}, lambda x: 3 * np.sqrt(x)),
    ],
)
def test_imagej_calibration_is_applied_once(tmp_path, shape, fields, curve):
    tifffile.imwrite(tmp_path / "a.tif", counts(*shape), imagej=True, metadata=fields)
    lr.write(tmp_path / "b.tif", lr.read(tmp_path / "a.tif"))
    for values in (lr.read(tmp_path / "b.tif").data, tifffile.imread(tmp_path / "b.tif")):
        assert_allclose(values, curve(counts(*shape).astype(float)), 1e-6)


@pytest.mark.parametrize("imagej", [False, True])
@pytest.mark.parametrize("shape", [(8, 9), (2, 8, 9)])
def test_min_is_white_stays_so(tmp_path, shape, imagej):
    text = "ImageJ=1.54f\n" + "images=2\nslices=2\n" * (len(shape) == 3) if imagej else None
    options = {"photometric": "miniswhite", "metadata": None, "description": text}
    tifffile.imwrite(tmp_path / "a.tif", counts(*shape), **options)
    lr.write(tmp_path / "b.tif", lr.read(tmp_path / "a.tif"))
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert file.pages.first.photometric == tifffile.PHOTOMETRIC.MINISWHITE
        assert_array_equal(file.asarray(), counts(*shape))


@pytest.mark.parametrize("shape", [(8, 9), (2, 8, 9)])
def test_a_palette_gives_colours_unless_it_only_shows_measurements(tmp_path, shape):
    indices, path = counts(*shape).astype("u1"), tmp_path / "a.tif"
    colours = np.random.default_rng(1).integers(0, 256, (3, 256), "u2")
    tifffile.imwrite(path, indices, photometric="palette", colormap=257 * colours)
    scene = lr.read(path)
    assert_array_equal(np.moveaxis(scene.data, -3, 0), colours[:, indices])
    assert scene.metadata["rgb"]
    ramp = np.outer([0, 256, 0], np.arange(256)).astype("u2")
    tifffile.imwrite(path, indices, photometric="palette", colormap=ramp[[1, 1, 1], ::-1])
    assert_array_equal(lr.read(path).data, 255 - indices)
    tifffile.imwrite(path, indices, imagej=True, colormap=ramp)
    assert_array_equal(lr.read(path).data, indices)


def write_scanimage(path, data, **tags):
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        for page in data.reshape(-1, 8, 9):
            file.write(page, **GREY, **tags)


@pytest.mark.parametrize(
    ("tags", "labels"),
    [
        ({"software": "SI.hChannels.channelSave = [1;2]"}, ["time"]),
        ({"description": "state.a.b=1\rstate.acq.numberOfChannelsSave=2\r"}, ["time"]),
        (
            {
                "software": "SI.hChannels.channelSave = [1 3]\nSI.hFastZ.enable = true\n"
                "SI.hFastZ.numFramesPerVolume = 3\nSI.hStackManager.numSlices = 2"
            },
            ["time", "z"],
        ),
        (
            {"description": "scanimage.SI5.channelsSave = [1;2]\nscanimage.SI5.stackNumSlices = 4"},
            ["z", "time"],
        ),
    ],
)
def test_scanimage_channels_and_slices_are_parted(tmp_path, tags, labels):
    data = counts(*(4, 3)[: len(labels)], 2, 8, 9)
    write_scanimage(tmp_path / "a.tif", data, **tags)
    scene = lr.read(tmp_path / "a.tif")
    assert_array_equal(scene.data, data)
    assert scene.metadata["axis_labels"] == [*labels, "channel", "y", "x"]


def test_a_scanimage_recording_that_was_stopped_says_so(tmp_path):
    settings = "SI.hChannels.channelSave = [1;2]\nSI.hStackManager.numSlices = 4"
    write_scanimage(tmp_path / "a.tif", counts(5, 2, 8, 9), software=settings)
    with pytest.warns(lr.DenoiseWarning, match="10 pages"):
        assert_array_equal(lr.read(tmp_path / "a.tif").data, counts(5, 2, 8, 9))


@pytest.mark.parametrize("slices", [1, 4])
def test_lsm_has_its_axes_and_voxel_size(tmp_path, slices):
    data = counts(slices, 3, 8, 9)
    info = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    sizes = {"Z": slices, "Channels": 3, "Y": 8, "X": 9, "Time": 1}
    fields = {f"Dimension{axis}": size for axis, size in sizes.items()}
    fields |= {"VoxelSizeX": 2e-7, "VoxelSizeY": 2e-7, "VoxelSizeZ": 1e-6}
    for name, value in (fields | {"MagicNumber": 67127628, "StructureSize": info.nbytes}).items():
        info[name] = value
    tags = [(34412, "B", info.nbytes, info.tobytes(), True)]
    options = {"photometric": "rgb", "planarconfig": "separate", "metadata": None}
    with tifffile.TiffWriter(tmp_path / "a.lsm") as file:
        for plane in data:
            file.write(plane, extratags=tags, **options)
            file.write(np.zeros((3, 4, 4), "u1"), subfiletype=1, **options)
    lr.write(tmp_path / "b.tif", lr.read(tmp_path / "a.lsm"))
    for scene in (lr.read(tmp_path / name) for name in ("a.lsm", "b.tif")):
        assert_array_equal(scene.data, data.squeeze())
        assert scene.metadata["axis_labels"] == ["z", "channel", "y", "x"][-scene.ndim :]
        assert scene.metadata["scale"] == pytest.approx([1, 1, 0.2, 0.2][-scene.ndim :])
        assert "rgb" not in scene.metadata


def test_a_large_imagej_stack_is_not_a_bigtiff(tmp_path, monkeypatch):
    data = counts(5, 2, 8, 9)
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, metadata={"axes": "TCYX"})
    monkeypatch.setattr(tiff, "_BIGTIFF_ABOVE", 100)
    lr.write(tmp_path / "b.tif", lr.read(tmp_path / "a.tif"))
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert (file.is_bigtiff, len(file.pages), file.imagej_metadata["images"]) == (False, 1, 10)
        assert_array_equal(file.asarray(), data)
    assert_array_equal(lr.read(tmp_path / "b.tif").data, data)
