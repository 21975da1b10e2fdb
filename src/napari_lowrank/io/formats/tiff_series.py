"""Which pages of a TIFF make up an image, and along which axes.

tifffile knows most layouts. This adds OME-TIFF sets, appended frames and ScanImage's settings.
"""

import json
import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tifffile

from napari_lowrank._warnings import warn
from napari_lowrank.io.stored_array import Shape


def _not_about_nodata(record: logging.LogRecord) -> bool:
    return "GDAL_NODATA" not in record.getMessage()


@contextmanager
def structure(path: Path) -> Iterator[tuple[Any, set[Path]]]:
    """Open a TIFF with tifffile, and give with it the files that its images lie in."""
    # tifffile complains of nodata values that GDAL reads well.
    tifffile.logger().addFilter(_not_about_nodata)
    try:
        with tifffile.TiffFile(path) as tiff:
            xml, files = _own_images(tiff.ome_metadata, path)
        # Micro-Manager's own index would join all positions into one image with no voxel size.
        options: dict[str, Any] = {"omexml": xml, "is_mmstack": False} if xml else {}
        with tifffile.TiffFile(path, **options) as tiff:
            yield tiff, files
    finally:
        tifffile.logger().removeFilter(_not_about_nodata)


def _own_images(xml: str | None, path: Path) -> tuple[str | None, set[Path]]:
    """Return OME-XML without the images that have no plane in `path`, and the files it names."""
    try:
        root = ElementTree.fromstring(xml or "")
    except ElementTree.ParseError:  # There is none, or tifffile will report it.
        return None, {path}
    own, files = root.get("UUID"), {path}
    if (pointer := root.find("{*}BinaryOnly")) is not None:  # Another file describes the set.
        holder = _beside(path, pointer.attrib["MetadataFile"])
        in_tiff = holder.suffix.lower() != ".ome"
        root = ElementTree.fromstring(
            (tifffile.tiffcomment(holder) or "") if in_tiff else holder.read_bytes()
        )
        root.set("UUID", own or "")
    for image in root.findall("{*}Image"):
        planes = [data.find("{*}UUID") for data in image.iterfind("{*}Pixels/{*}TiffData")]
        names = {
            path.name if uuid is None or uuid.text == own else uuid.get("FileName", "")
            for uuid in planes
        }
        if path.name in names:
            files |= {_beside(path, name) for name in names}
        else:
            root.remove(image)
    return ElementTree.tostring(root, "unicode"), files


def _beside(path: Path, name: str) -> Path:
    """Return another file of a set. A name may not lead out of the folder, or to an address."""
    if name != path.name and (re.search(r"[/\\:]", name) or not (path.parent / name).is_file()):
        raise ValueError(
            f"Part of {path} lies in {name!r}, which is not a file in the same folder. "
            "Put all files of the set in one folder, under their original names."
        )
    return path.parent / name


def images(tiff: Any) -> list[Any]:
    """Return tifffile's series, without the thumbnails and masks."""
    extra = tifffile.FILETYPE.REDUCEDIMAGE | tifffile.FILETYPE.MASK
    return [each for each in tiff.series if not each.keyframe.subfiletype & extra] or tiff.series


def join_appended(tiff: Any) -> tuple[str, Shape] | None:
    """Make one series of frames that tifffile appended one by one. Return its axes and shape."""

    def described(index: int) -> list[Any]:
        text = getattr(tiff.pages[index], "shaped_description", None) or ""
        fields = json.loads(text) if text.startswith("{") else {}
        return [fields.get(key) for key in ("shape", "axes", "name")]

    shape, axes, _ = frame = described(0)
    first = tiff.pages.first
    step = max(math.prod(shape or ()) // first.size, 1)
    count, rest = divmod(len(tiff.pages), step)
    if not shape or rest or count < 2 or not frame == described(step) == described(-step):
        return None
    tiff.is_shaped = False  # Or each frame is a series, and listing those takes quadratic time.
    if len(images(tiff)) > 1 or tuple(shape[-first.ndim :]) != first.shape:
        return None
    return "I" + (axes or first.axes.rjust(len(shape), "Q")), (count, *shape)


def scanimage_axes(tiff: Any, path: Path) -> tuple[str, Shape]:
    """Return the axes and the shape of a ScanImage recording, whose pages are interleaved."""
    page, count = tiff.pages.first, len(tiff.pages)
    # Each version has its own names, as in "SI.hChannels.channelSave = [1;2]".
    fields = dict(re.findall(r"(\w+\.\w+) ?= ?([^\r\n]*)", f"{page.software}\n{page.description}"))
    fields |= (tiff.scanimage_metadata or {}).get("FrameData", {})

    def setting(ending: str) -> str:
        return next((str(v).lower() for k, v in fields.items() if re.search(f"{ending}$", k)), "")

    def number(*endings: str) -> int:
        return next((int(v) for v in map(setting, endings) if v.isdecimal() and int(v)), 1)

    sizes: Shape
    saved = re.findall(r"\d+", setting(r"\.channels?Save"))
    channels = len(saved) or number("numberOfChannelsSave")
    if setting(r"(hFastZ\.enable|fastZEnable)") in ("1", "true"):  # a volume at each time
        slices = number("FramesPerVolumeWithFlyback", "FramesPerVolume", "[nN]umSlices")
        axes, sizes = "TZC", (count // (slices * channels), slices, channels)
    else:  # all the frames of one slice, then those of the next
        stacked = setting(r"hStackManager\.enable") not in ("0", "false")
        slices = number("actualNumSlices", "[nN]umSlices", "numberOfZSlices") if stacked else 1
        axes, sizes = "ZTC", (slices, count // (slices * channels), channels)
    if math.prod(sizes) != count:
        axes, sizes = ("I", (count,)) if count % channels else ("IC", (count // channels, channels))
        warn(
            f"{path} has {count} pages, which do not divide into {slices} slices of {channels} "
            f"channels, so it is read with shape {sizes} before y and x. If the recording was "
            "stopped or split, cut it to whole volumes and reshape it before denoising."
        )
    kept = {axis: size for axis, size in zip(axes, sizes, strict=True) if size > 1}
    return "".join(kept) + page.axes, (*kept.values(), *page.shape)
