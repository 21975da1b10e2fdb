"""Denoise the files in turn, report on each, and let one fail without stopping the rest."""

import argparse
import asyncio
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any, TextIO

from tqdm import tqdm

from napari_lowrank._progress import Progress, watched_by
from napari_lowrank.cli.arguments import UsageError, chosen_noise, chosen_options
from napari_lowrank.image.folders.denoise_file import Settings, denoise_file, explain
from napari_lowrank.image.folders.paths import FilePair, pair_files
from napari_lowrank.io.files import local_path, open_image

_PATIENCE = 10  # Seconds for a scheduler to answer, not tuned. dask's own 30 look like a hang.
_BAR = {
    "bar_format": "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}",
    "disable": None,  # shown in a terminal only
    "leave": False,
    "miniters": 0,
    "smoothing": 0,  # Tiles arrive in bursts.
}


def run_batch(arguments: argparse.Namespace) -> int:
    """Carry out `napari-lowrank denoise`, and return its exit status."""
    mask = None
    if arguments.mask:
        try:
            open_image(mask := local_path(arguments.mask))
        except (ImportError, OSError, ValueError) as error:
            raise UsageError(f"--mask: {error}") from None
    try:
        noise, options = chosen_noise(arguments), chosen_options(arguments)
        pairs = pair_files(
            arguments.inputs,
            arguments.output,
            arguments.format,
            arguments.plot,
            mask,
            arguments.error,
            lambda text: print(text, "To try one, name it as an input.", file=sys.stderr),
        )
    except (OSError, TypeError, ValueError) as error:
        raise UsageError(error) from None
    on_cluster = arguments.scheduler is not None
    settings = Settings(
        noise,
        options,
        arguments.variable,
        mask,
        arguments.overwrite,
        on_cluster,
        arguments.keep_type,
    )
    with _cluster(arguments.scheduler):
        failed = [
            pair.source.name
            for number, pair in enumerate(pairs, 1)
            if not _attempt(pair, settings, f"[{number}/{len(pairs)}]")
        ]
    if failed and len(pairs) > 1:
        print(f"{len(failed)} of {len(pairs)} images failed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    """Make the scheduler at `address` the one that dask computes on."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise UsageError(
            "--scheduler needs dask.distributed. Run: pip install 'dask[distributed]'"
        ) from None
    try:
        asyncio.run(asyncio.wait_for(_greet(address), _PATIENCE))
        client = Client(address)
    except (OSError, ValueError) as error:
        raise UsageError(
            f"No dask scheduler answers at {address} ({str(error) or 'timed out'}). Check the "
            "address, as in tcp://HOST:8786, and that the scheduler is running."
        ) from None
    with client:
        if not client.nthreads():
            print(f"{address} has no workers yet. Waiting for one.", file=sys.stderr)
            client.wait_for_workers(1)
        _check_installed(client, address)
        yield


async def _greet(address: str) -> None:
    """Connect once. A client would wait for ever on a port that is open but silent."""
    from distributed import Security
    from distributed.comm.core import connect

    await (await connect(address, **Security().get_connection_args("client"))).close()


def _check_installed(client: Any, address: str) -> None:
    """Raise unless the cluster has this package. Its scheduler too unpacks the tasks."""
    ours = version("napari-lowrank")
    for part, run in (("scheduler", client.run_on_scheduler), ("workers", client.run)):
        try:
            run(version, "napari-lowrank")
        except ImportError:
            raise UsageError(
                f"napari-lowrank is missing on the {part} at {address}. Install version {ours} "
                "on the scheduler and on every worker."
            ) from None


def _attempt(pair: FilePair, settings: Settings, count: str) -> bool:
    """Denoise one file under a progress bar, and return whether it succeeded."""

    def say(message: str, stream: TextIO | None = None) -> None:
        stream = stream or sys.stdout
        tqdm.write(f"{pair.source.name}: {message}", file=stream)
        stream.flush()

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        say(f"warning: {message}", sys.stderr)

    def show_progress(progress: Progress) -> None:
        bar.set_postfix_str(progress.stage, refresh=False)
        bar.update(min(progress.fraction, 1) - bar.n)

    title = f"{count} {pair.source.name[:30]}"
    with (
        tqdm(desc=title, total=1, **_BAR) as bar,
        warnings.catch_warnings(),  # Entering it lets each file repeat an earlier one's warning.
    ):
        warnings.showwarning = show_warning
        try:
            with watched_by(show_progress):
                denoise_file(pair, settings, say)
        except Exception as error:
            reason = explain(error, pair)
            flag = " Or add --overwrite." * ("overwrite" in getattr(reason, "options", ()))
            say(f"error: {reason}{flag}", sys.stderr)
            return False
    return True
