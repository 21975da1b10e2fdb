import threading
import weakref
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

import napari_lowrank as lr
from napari_lowrank._progress import watched_by
from napari_lowrank.io import stored_array
from napari_lowrank.io.formats.zarr import open_levels, stream_to_zarr
from napari_lowrank.io.streaming import stream


def made_by(function, shape, chunks):
    return da.map_blocks(
        function, chunks=da.core.normalize_chunks(chunks, shape), meta=np.empty((0,) * len(shape))
    )


@pytest.mark.parametrize("bands_last", [False, True])
def test_levels_halve_the_spatial_axes(tmp_path, bands_last):
    data = np.random.default_rng(0).integers(0, 255, (3, 2101, 37), "uint8")
    array = da.from_array(data, chunks=(3, (700, 700, 701), 20))
    order, axes = ((1, 2, 0), (0, 1)) if bands_last else ((0, 1, 2), (-2, -1))
    fractions = []
    with watched_by(lambda progress: fractions.append(progress.fraction)):
        stream_to_zarr(
            array.transpose(order), tmp_path / "a.zarr", metadata={"nodata": 7}, spatial_axes=axes
        )
    assert fractions == sorted(fractions)
    assert (fractions[0], fractions[-1]) == (0, 1)
    for level, step in zip(open_levels(tmp_path / "a.zarr"), (1, 2, 4), strict=True):
        assert_array_equal(level, data[:, ::step, ::step].transpose(order))
    assert_array_equal(zarr.open_group(tmp_path / "a.zarr")["0"], data)  # OME has y and x last.
    assert lr.read(tmp_path / "a.zarr").metadata == {"nodata": 7}


def test_each_chunk_is_computed_once_and_few_are_held(tmp_path):
    calls, alive, held = Counter(), weakref.WeakValueDictionary(), []

    def chunk(block_id=None):
        calls[block_id] += 1
        values = alive[block_id] = np.ones((100, 10))
        held.append(len(alive))
        return values

    with dask.config.set(num_workers=2):
        stream_to_zarr(made_by(chunk, (2000, 30), (100, 10)), tmp_path / "a.zarr")
    assert list(calls.values()) == [1] * 60
    assert max(held) <= 8


def test_progress_and_cancelling_do_not_wait_for_a_slow_chunk(tmp_path):
    started, release, calls = threading.Event(), threading.Event(), []

    def chunk(block_id=None):
        calls.append(block_id)
        started.set()
        assert release.wait(60)
        return np.ones((2, 2))

    def cancel_after_two_more(progress):
        if started.is_set():
            fractions.append(progress.fraction)
        assert not (tmp_path / "a.zarr").exists()
        if len(fractions) == 2:
            raise KeyboardInterrupt

    fractions = []
    with (
        dask.config.set(num_workers=2),
        watched_by(cancel_after_two_more),
        pytest.raises(KeyboardInterrupt),
    ):
        stream_to_zarr(made_by(chunk, (20, 20), 2), tmp_path / "a.zarr")
    assert fractions == [0, 0]
    release.set()
    for thread in threading.enumerate():
        if thread.name.startswith("napari-lowrank"):
            thread.join()
    assert len(calls) <= 2
    assert not list(tmp_path.iterdir())


def test_chunk_of_the_wrong_shape_is_an_error():
    array = made_by(lambda block_id=None: np.ones((1, 2)), (4, 4), 2)
    with pytest.raises(ValueError, match="declares a chunk of shape"):
        stream(array, print)


def test_only_a_store_is_ever_replaced(tmp_path, cube):
    (tmp_path / "photos").mkdir()
    (tmp_path / "photos" / "cat.png").write_text("cat")
    for name in ("photos", "photos/cat.png"):
        with pytest.raises(FileExistsError, match="Choose another name"):
            stream_to_zarr(cube, tmp_path / name, overwrite=True)
    assert (tmp_path / "photos" / "cat.png").read_text() == "cat"

    (tmp_path / "empty").mkdir()
    stream_to_zarr(cube, tmp_path / "empty")
    (old,) = open_levels(tmp_path / "empty")
    stream_to_zarr(old + 1, tmp_path / "empty", multiscale=False, overwrite=True)
    assert_array_equal(zarr.open_array(tmp_path / "empty"), cube + 1)


def test_large_chunks_are_read_one_at_a_time(monkeypatch):
    monkeypatch.setattr(stored_array, "CHUNK_BYTES", 0)
    values, touched = np.arange(5 * 23 * 17).reshape(5, 23, 17), []

    class Chunked:
        shape, dtype = values.shape, values.dtype

        def __getitem__(self, window):
            touched.append(
                [(p.stop - 1) // n - p.start // n for p, n in zip(window, block, strict=True)]
            )
            return values[window]

    stored = stored_array.Wrapped(Chunked(), block := (5, 8, 4))
    for key in (np.s_[:], np.s_[1, 7:17, 3:9], np.s_[::2, 20:2:-3, ::9], np.s_[:, 8:16, 16]):
        np.testing.assert_array_equal(stored[key], values[key])
    assert not np.any(touched)
