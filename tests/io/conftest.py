import warnings

import numpy as np
import pytest
import rasterio


@pytest.fixture
def cube():
    """(band, y, x), with every value different."""
    return np.arange(4 * 6 * 7, dtype="int16").reshape(4, 6, 7)


@pytest.fixture
def gdal_write(tmp_path):
    """Write a GeoTIFF with rasterio alone."""

    def write(data, name="scene.tif", describe=None, **profile):
        count, height, width = data.shape
        size = {"count": count, "height": height, "width": width, "dtype": data.dtype}
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.open(tmp_path / name, "w", **{"driver": "GTiff"} | size | profile) as dataset,
        ):
            dataset.write(data)
            if describe:
                describe(dataset)
        return tmp_path / name

    return write
