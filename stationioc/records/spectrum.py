"""An array, made short enough to draw without losing its peaks."""

import numpy as np

from stationioc.cells import Json, json_value
from stationioc.layout.values import Array

MAX_POINTS = 2048


def spectrum(values: Array) -> Json:
    """Each point stands for `step` elements. With more than one, `min` and `max` are their extremes."""
    step = max(1, -(-len(values) // MAX_POINTS))
    series = {"mean": values}
    if step > 1:
        starts = np.arange(0, len(values), step)
        with np.errstate(all="ignore"):
            series = {
                "mean": np.add.reduceat(values, starts, dtype=float) / np.diff(starts, append=len(values)),
                "min": np.fmin.reduceat(values, starts),
                "max": np.fmax.reduceat(values, starts),
            }
    return {key: json_value(each.astype(float).tolist()) for key, each in series.items()} | {
        "step": step,
        "length": len(values),
    }
