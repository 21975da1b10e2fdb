"""Rerun the paper's experiments: print their tables and draw the figures of docs/paper.md.

    python -m benchmarks.paper [EXPERIMENT ...] [--draws FACTOR] [--figures FOLDER]

Everything is seeded. All five experiments take about two minutes of one core.
"""

import argparse
from pathlib import Path

from threadpoolctl import threadpool_limits

from . import departures, equal_values, rank_nine, rank_one, real_images
from .common import Run

EXPERIMENTS = {
    "rank-one": rank_one.main,
    "rank-nine": rank_nine.main,
    "equal-values": equal_values.main,
    "real-images": real_images.main,
    "departures": departures.main,
}


def main() -> None:
    """Run the experiments named on the command line, or all of them."""
    parser = argparse.ArgumentParser(
        "python -m benchmarks.paper", description=__doc__.split("\n")[0]
    )
    parser.add_argument("experiments", nargs="*", help=f"any of: {', '.join(EXPERIMENTS)}")
    parser.add_argument("--draws", type=float, default=1, help="multiplies the noise draws")
    parser.add_argument("--figures", type=Path, default=Path(__file__).parents[2] / "docs/images")
    args = parser.parse_args()
    if unknown := set(args.experiments) - set(EXPERIMENTS):
        parser.error(
            f"no experiment is named {unknown.pop()}; choose from {', '.join(EXPERIMENTS)}"
        )
    with threadpool_limits(1):
        for name in args.experiments or EXPERIMENTS:
            EXPERIMENTS[name](Run(name, args.draws, args.figures))


if __name__ == "__main__":
    main()
