"""Long work as a generator of progress steps. Closing the generator cancels the work."""

from collections.abc import Callable, Generator
from contextlib import closing
from typing import NamedTuple, TypeAlias, TypeVar

T = TypeVar("T")


class Progress(NamedTuple):
    """How far the work has come, from 0 to 1, and what it is doing."""

    fraction: float
    stage: str


Steps: TypeAlias = Generator[Progress, None, T]


def portion(steps: Steps[T], start: float, stop: float) -> Steps[T]:
    """Run `steps` as the stretch from `start` to `stop` of a longer piece of work."""
    with closing(steps):
        while True:
            try:
                fraction, stage = next(steps)
            except StopIteration as done:
                return done.value
            yield Progress(start + fraction * (stop - start), stage)


def finish(steps: Steps[T], report: Callable[[Progress], object] | None = None) -> T:
    """Run `steps` to the end and return its value, telling `report` of each step."""
    with closing(steps):
        while True:
            try:
                progress = next(steps)
            except StopIteration as done:
                return done.value
            if report is not None:
                report(progress)
