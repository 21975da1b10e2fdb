"""Type aliases: arrays, and the values that options take."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Mask = NDArray[np.bool_]
Window = tuple[slice, ...]  # one slice an axis

BandAxis = int | Literal["auto"] | None
Family = Literal["auto", "gaussian", "gamma", "poisson"]
Scale = Literal["intensity", "amplitude", "db"]
Unfolding = Literal["auto", "bands", "patches", "bands+patches", "blocks"]
Effort = Literal["fast", "balanced", "best"]
Shrinker = Literal["weights", "soft", "pca", "optimal"]
Risk = Literal["auto", "sure", "gsure", "sukls", "pure", "pukla"]
ActiveSetRule = Literal["auto", "bulk_edge", "aic", "hard_threshold", "all"]
ActiveSet = ActiveSetRule | int
