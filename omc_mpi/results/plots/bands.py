"""A series' median and its central 50% and 95%, on the series' own axis."""

import math
from typing import Any

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.results.data_form import Series
from omc_mpi.results.plots import style

LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
BANDS = (("central 95%", style.LIGHT), ("central 50%", style.MEDIUM))
MOST_TICK_LABELS = 40


def draw(axes: Any, series: Series, quantiles: Array) -> Array:
    """From a row for each of `LEVELS`. Returns where along the axis each value stands."""
    is_text = series.at.dtype.kind == "U"
    at = np.arange(len(series.at)) if is_text else series.at
    # Nothing lies between two categories, or between two readings at one time.
    shapes = _intervals if is_text or len(np.unique(at)) < len(at) else _bands
    shapes(axes, at, quantiles)
    axes.set_ylabel(style.label(series.name), fontsize=9.5)
    axes.set_xlabel(style.label(series.axis), fontsize=9.5)
    if is_text:
        shown = at[:: math.ceil(len(at) / MOST_TICK_LABELS)]
        axes.set_xticks(shown, [style.label(name) for name in series.at[shown]], rotation=60, ha="right")
    elif at.dtype.kind == "M":
        dates = style.require_matplotlib("dates")
        axes.xaxis.set_major_locator(dates.AutoDateLocator(minticks=3, maxticks=7))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
    else:
        axes.locator_params(axis="x", integer=bool((at % 1 == 0).all()), steps=[1, 2, 5, 10])
    return at


def _bands(axes: Any, at: Array, quantiles: Array) -> None:
    for depth, (label, colour) in enumerate(BANDS):
        axes.fill_between(at, quantiles[depth], quantiles[-1 - depth], color=colour, linewidth=0, label=label)
    axes.plot(at, quantiles[len(BANDS)], color=style.DARK, linewidth=1, label="median")


def _intervals(axes: Any, at: Array, quantiles: Array) -> None:
    thickness = min(6.0, 200 / len(at))
    for depth, (label, colour) in enumerate(BANDS):
        axes.vlines(at, quantiles[depth], quantiles[-1 - depth], color=colour, linewidth=thickness, label=label)
    axes.plot(at, quantiles[len(BANDS)], "_", color=style.DARK, markersize=thickness, label="median")
