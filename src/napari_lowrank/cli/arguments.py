"""The command's flags, and the settings that they stand for."""

import argparse
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path

from napari_lowrank._options import AXIS_ROLES, EFFORTS, UNFOLDINGS, Options
from napari_lowrank.io.files import SUFFIXES
from napari_lowrank.matrix.method import ACTIVE_SETS, RISKS, SHRINKERS
from napari_lowrank.noise.models import MODELS, SCALES, NoiseModel


class UsageError(Exception):
    """The command cannot start as it was given."""


def _number_or_word(text: str) -> int | str | None:
    try:
        return int(text)
    except ValueError:
        return None if text.lower() == "none" else text


def _levels(text: str) -> float | list[float]:
    try:
        values = [float(word) for word in text.split(",")]
    except ValueError:
        message = f"{text!r} is not a number, or several with commas between."
        raise argparse.ArgumentTypeError(message) from None
    return values if len(values) > 1 else values[0]


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of both commands."""
    parser = argparse.ArgumentParser(
        prog="napari-lowrank",
        description="Low-rank denoising of hyperspectral stacks, radar speckle and photon counts.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=version("napari-lowrank"))
    commands = parser.add_subparsers(dest="command", required=True)

    denoise = commands.add_parser(
        "denoise",
        help="denoise files or folders, with no display",
        description="Denoise ENVI, TIFF, NetCDF, HDF5, MATLAB, npy and zarr images of any size.",
        epilog="Exit status: 0 if every file is done, 1 if any failed, 2 for a wrong command, "
        "130 after Ctrl-C. A rerun skips the files that are done.",
        allow_abbrev=False,
    )
    _add_files(denoise)
    _add_noise(denoise)
    _add_method(denoise)

    demo = commands.add_parser("demo", help="denoise a sample, in napari if there is a display")
    demo.add_argument("--output", type=Path, metavar="DIR", help="the folder for the demo's files")
    return parser


def _add_files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="an image, or a folder of images")
    add(
        "-o",
        "--output",
        required=True,
        help="a folder; or for one image, a file whose ending gives the format",
    )
    add("--format", choices=SUFFIXES, help="of the results in a folder (default: each input's)")
    add("--variable", metavar="NAME", help="which image to read from a file that holds several")
    add("--mask", metavar="FILE", help="an image that is nonzero where the data is valid")
    add("--nodata", type=float, metavar="VALUE", help="the value of missing pixels")
    add("--plot", action="store_true", help="save the spectrum plot beside each result")
    add("--error", action="store_true", help="write each value's error beside each result")
    add("--keep-type", action="store_true", help="round and clip results to the input's type")
    add("--overwrite", action="store_true", help="replace existing results; never an input")
    add("--scheduler", metavar="ADDRESS", help="compute on this dask.distributed scheduler")


def _add_noise(parser: argparse.ArgumentParser) -> None:
    text = (
        "Whatever is not given is estimated. Sigma, gain, offset and read noise each take one "
        "number, or one a band or channel as 1.5,2,2.5."
    )
    add = parser.add_argument_group("noise", text).add_argument
    add("--noise", choices=["auto", *MODELS], default="auto", help="the family of noise")
    add("--sigma", type=_levels, help="gaussian: standard deviation")
    add("--looks", type=float, help="gamma: equivalent number of looks")
    add("--scale", choices=SCALES, help="gamma: how the data is stored")
    add("--floor", type=float, help="gamma: the intensity of thermal noise that was subtracted")
    add("--db-per-unit", type=float, metavar="DB", help="gamma: decibels in one grey level")
    add("--gain", type=_levels, help="poisson: data units per photon")
    add("--offset", type=_levels, help="poisson: dark level")
    add("--read-noise", type=_levels, metavar="SIGMA", help="poisson: in the data's units")
    add("--correlation", type=float, nargs=2, metavar=("Y", "X"), help="between neighbours")
    add(
        "--band-correlation", type=_levels, metavar="R", help="of bands 1, 2, ... apart, as 0.6,0.3"
    )


def _add_method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("method").add_argument
    roles = ", ".join(f"{letter} {role}" for letter, role in AXIS_ROLES.items())
    add("--axes", metavar="LETTERS", help=f"one for each axis, such as tcyx, nb or yxbb: {roles}")
    add("--band-axis", type=_number_or_word, metavar="AXIS", help="a number, none or auto")
    add("--unfolding", choices=UNFOLDINGS, help="what is stacked into matrices")
    add("--effort", choices=EFFORTS, help="speed against quality (default: %(default)s)")
    add(
        "--keep-rare",
        action=argparse.BooleanOptionalAction,
        help="put back small or brief features (default: on, unless a rank or method is given)",
    )
    add("--repair", action="store_true", help="mend stripes, dead lines, hot pixels and spikes")
    add("--shrinker", choices=SHRINKERS, help="how singular values are shrunk")
    add("--risk", choices=RISKS, help="the risk estimate that the shrinker minimises")
    add(
        "--active-set",
        type=_number_or_word,
        metavar="RULE",
        help=f"a rank, or {', '.join(ACTIVE_SETS)}",
    )
    add("--no-whiten", dest="whiten", action="store_false", help="use the estimator as published")
    add("--patch-size", type=int, metavar="N", help="the side of a patch")
    add("--group-size", type=int, metavar="N", help="patches in a group")
    add("--steps", type=int, metavar="N", help="refining passes over the patch groups")
    parser.set_defaults(**{field.name: field.default for field in fields(Options)})


def chosen_options(arguments: argparse.Namespace) -> Options:
    """Return the options of `denoise`."""
    return Options(**{field.name: getattr(arguments, field.name) for field in fields(Options)})


def chosen_noise(arguments: argparse.Namespace) -> NoiseModel | str:
    """Return the noise model, or just its family. A model's flag implies the model."""
    takes = {family: [field.name for field in fields(model)] for family, model in MODELS.items()}
    names = dict.fromkeys(name for own in takes.values() for name in own)
    given = {name: value for name in names if (value := getattr(arguments, name, None)) is not None}
    if not given:
        return arguments.noise
    family = arguments.noise
    if family == "auto":  # The first that takes most of the flags. --correlation alone is speckle.
        likeliest = max(takes, key=lambda own: len(given.keys() & takes[own]))
        family = "gamma" if given.keys() == {"correlation"} else likeliest
    for name in given:
        if name not in takes[family]:
            flag, owners = name.replace("_", "-"), " or ".join(f for f in takes if name in takes[f])
            raise UsageError(
                f"--{flag} is for {owners} noise, not {family}. Give one family's flags."
            )
    return MODELS[family](**given)
