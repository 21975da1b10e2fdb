"""Which input goes to which output, settled before anything is written."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from napari_lowrank.io.files import (
    PICTURE_SUFFIXES,
    READ_ONLY_SUFFIXES,
    SUFFIXES,
    detect_format,
    local_path,
    output_format,
    polarimetric_problem,
)
from napari_lowrank.io.formats import envi
from napari_lowrank.io.staging import check_writable, is_store

_IMAGE_SUFFIXES = {suffix for suffixes in SUFFIXES.values() for suffix in suffixes}
_READ_SUFFIXES = {*_IMAGE_SUFFIXES, *READ_ONLY_SUFFIXES}
# Beside other images, pictures and tables are mostly previews and notes. A folder's files of
# lowest rank are its images, and any other ending has rank 0.
_RANKS = dict.fromkeys((*PICTURE_SUFFIXES, ".csv", ".tsv"), 1) | {".txt": 2}
# Hidden files, and those that only describe an image.
_SIDECAR = (
    r"^\.|(\.(hdr|aux\.xml|lowrank\.json|ovr|msk|tfw|tiff?w|wld|rpb|companion\.ome)|_rpc\.txt)$"
)


@dataclass(frozen=True)
class FilePair:
    """One image to denoise. `problem` says why it cannot be, where the paths alone show that."""

    source: Path
    output: Path
    plot: Path | None
    problem: str | None = None
    error: "FilePair | None" = None  # the same source, with the file for its error map

    @property
    def results(self) -> list[Path]:
        """The files that hold the result."""
        is_envi = self.output.suffix.lower() in SUFFIXES["envi"]
        return envi.envi_targets(self.output) if is_envi else [self.output]

    @property
    def targets(self) -> list[Path]:
        """Every file that is written for this image."""
        plot = [self.plot] if self.plot else []
        return self.results + plot + (self.error.results if self.error else [])


def _format(path: Path) -> str | None:
    try:
        return detect_format(path)
    except OSError:  # Reading reports it, along with the other files' faults.
        return None


def parts(image: Path) -> list[Path]:
    """Return the files, or the store, that an image is read from."""
    if (kind := _format(image)) == "tiff":
        from napari_lowrank.io.formats.tiff_series import structure

        with suppress(Exception), structure(image) as (_, files):  # Reading reports any fault.
            return sorted(files)
    if kind != "envi":
        return [image]
    if image.suffix.lower() == ".hdr":
        return [*envi.data_files(image), image]
    return [image, *filter(None, [envi.find_header(image)])]


def _images_in(folder: Path) -> Iterator[Path]:
    """Yield what is an image or is named like one, so that a damaged file is reported."""
    paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    tiffs = {path.stem for path in paths if path.suffix.lower() in SUFFIXES["tiff"]}
    for path in paths:
        if path.is_dir():
            if is_store(path):
                yield path
        elif path.suffix.lower() == ".hdr":
            # ENVI also writes headers for TIFFs.
            yield from _data_of(path) or (
                [] if {path.stem, Path(path.stem).stem} & tiffs else [path]
            )
        elif path.suffix.lower() in _READ_SUFFIXES:
            yield path


def _folder_images(folder: Path, masks: set[Path], say: Callable[[str], object]) -> list[Path]:
    """Return the images in a folder, and name the files that are passed over."""
    images = [image for image in _images_in(folder) if image.resolve() not in masks]
    if not images:
        raise ValueError(
            f"{folder} holds no ENVI, TIFF or other image or table that can be read. "
            "Folders within it are not searched: name them as inputs."
        )
    lowest = min(_RANKS.get(image.suffix.lower(), 0) for image in images)
    images = [image for image in images if _RANKS.get(image.suffix.lower(), 0) == lowest]
    used = {part.name for image in images for part in parts(image)}
    if others := [
        path.name
        for path in sorted(folder.iterdir())
        if path.is_file()
        and path.resolve() not in masks
        and path.name not in used
        and not re.search(_SIDECAR, path.name, re.IGNORECASE)
    ]:
        say(f"Passed over in {folder}: {', '.join(others)}.")
    return images


def _data_of(header: Path) -> list[Path]:
    try:
        return envi.data_files(header)
    except OSError:
        return []


def _expanded(name: str) -> list[Path]:
    """Return what a name with * or ? matches, since the shells of Windows leave that to us."""
    path = local_path(name)
    pattern = str(path).replace("[", "[[]")
    found = [] if os.path.lexists(path) else glob.glob(pattern)  # noqa: PTH207
    return sorted(map(Path, found)) or [path]


def _sources(inputs: Sequence[Path], mask: Path | None, say: Callable[[str], object]) -> list[Path]:
    """Return each image once: an ENVI image by its data file, and a set by its first file."""
    masks = {part.resolve() for part in parts(mask)} if mask else set()
    found: dict[frozenset[Path], Path] = {}
    for path in inputs:
        if path.is_dir() and not is_store(path):
            images = _folder_images(path, masks, say)
        else:
            data = _data_of(path) if path.suffix.lower() == ".hdr" else []
            images = data if len(data) == 1 else [path]
        for image in images:
            found.setdefault(frozenset(part.resolve() for part in parts(image)), image)
    return list(found.values())


def result_name(source: Path, kind: str | None = None) -> str:
    """Return a file name for a result: in the format `kind`, the source's own, or else TIFF."""
    kind = kind or _format(source) or ""
    kind = kind if kind in SUFFIXES else "tiff"
    suffix = source.suffix.lower()
    if suffix in SUFFIXES[kind] and suffix != ".hdr":
        return source.name
    return (source.stem if suffix in _READ_SUFFIXES else source.name) + SUFFIXES[kind][0]


@envi.folders_listed_once()
def pair_files(
    inputs: Sequence[str],
    output: str,
    kind: str | None,
    plot: bool,
    mask: Path | None,
    error: bool = False,
    say: Callable[[str], object] = print,
) -> list[FilePair]:
    """Return a pair for each image in `inputs`. `kind` is the format of the results.

    `say` is told which files of a folder are passed over.
    """
    target = local_path(output)
    # os.path answers False where it may not look, and pathlib raises.
    in_place = os.path.isdir(target) and target.suffix.lower() != ".zarr"  # noqa: PTH112
    try:
        check_writable(target if in_place else target.parent)
    except OSError as fault:
        raise ValueError(fault.strerror) from None
    sources = _sources([path for name in inputs for path in _expanded(name)], mask, say)

    is_folder = target.is_dir() and not is_store(target) and target.suffix.lower() != ".zarr"
    if target.suffix.lower() in _IMAGE_SUFFIXES and not is_folder:
        if len(sources) > 1:
            raise ValueError(f"There are {len(sources)} images, so -o must name a folder.")
        if kind not in (None, output_format(target)):
            raise ValueError(f"--format is {kind}, but the ending of {output} is not. Drop one.")
        outputs = [target]
    else:
        looks_like_file = target.suffix[1:].isalpha() and not output.endswith(("/", "\\"))
        if not is_folder and (target.exists() or looks_like_file):
            raise ValueError(
                f"{output} is neither a folder nor named for a format. End it in .hdr, .img, "
                ".tif, .mat, .npy, .zarr or .csv, or in / for a new folder."
            )
        outputs = [target / result_name(source, kind) for source in sources]

    pairs = [
        FilePair(source, result, result.with_name(f"{result.name}.spectrum.png") if plot else None)
        for source, result in zip(sources, outputs, strict=True)
    ]
    if error:
        pairs = [
            replace(p, error=FilePair(p.source, named_beside(p.output, "error"), None))
            for p in pairs
        ]
    return _mark_conflicts(pairs, [*sources, *([mask] if mask else [])])


def named_beside(path: Path, word: str) -> Path:
    """Return a path with a hyphen and a word before its whole ending, such as ".ome.tif"."""
    return path.with_name(re.sub(r"(?i)(\.ome)?(\.[^.]*)?$", rf"-{word}\g<0>", path.name, count=1))


def _identity(path: Path) -> object:
    """Return what all names of a file share, through links and whatever their case."""
    try:
        status = path.stat()
    except OSError:
        return path.resolve()
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def _mark_conflicts(pairs: list[FilePair], inputs: list[Path]) -> list[FilePair]:
    read = [part for image in inputs for part in parts(image)]
    protected = {_identity(part) for part in read}
    holders = {_identity(folder) for part in read for folder in part.resolve().parents}
    writers = defaultdict(list)
    for pair in pairs:
        writers[str(pair.output).casefold()].append(pair.source)

    def problem(pair: FilePair) -> str | None:
        for target in pair.targets:
            around = map(_identity, (target, *target.resolve().parents))
            if not protected.isdisjoint(around) or _identity(target) in holders:
                return f"Writing {target} would change an input. Choose another output."
        if rivals := [path for path in writers[str(pair.output).casefold()] if path != pair.source]:
            return (
                f"{pair.source} and {rivals[0]} would both be written to {pair.output}. "
                "Rename one, or send them to different folders."
            )
        return polarimetric_problem(pair.source)

    return [replace(pair, problem=problem(pair)) for pair in pairs]
