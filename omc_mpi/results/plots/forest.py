"""The forest plot: a line for each of many values, with its median and its central 50% and 95%."""

import math
from typing import Any

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.results.estimate import Estimate, are_whole, quantiles
from omc_mpi.results.plots import style
from omc_mpi.results.plots.bands import LEVELS
from omc_mpi.results.plots.choosing import Column, Variables, flat, has_values

MOST_PANELS = 12
MOST_ACROSS = 3
MOST_LABELS = 100
"""In one panel, which grows no taller for more lines."""
LINE_HEIGHT, PANEL_MARGIN, PANEL_WIDTH, LEAST_WIDTH = 0.125, 0.9, 4.0, 6.0
"""Inches."""


def forest_figure(posterior: Estimate, variables: Variables) -> Any:
    weights = posterior.weights[posterior.weights > 0]
    panels = _panels(variables)
    across = min(len(panels), MOST_ACROSS)
    lengths = [min(len(columns), MOST_LABELS) for _, columns in panels]
    heights = [PANEL_MARGIN + LINE_HEIGHT * max(lengths[at : at + across]) for at in range(0, len(panels), across)]
    figure = style.new_figure(max(LEAST_WIDTH, PANEL_WIDTH * across), sum(heights) + PANEL_MARGIN)
    grid = figure.add_gridspec(len(heights), across, height_ratios=heights)
    legend: dict[str, Any] = {}
    for number, (title, columns) in enumerate(panels):
        axes = style.tidy(figure.add_subplot(grid[number]))
        _draw(axes, columns, weights)
        axes.set_title(style.label(title), fontsize=9.5)
        handles, labels = axes.get_legend_handles_labels()
        legend = dict(zip(labels, handles, strict=True)) | legend
    shown = sum(len(columns) for _, columns in panels)
    total = len(flat(variables))
    figure.suptitle(style.caption(posterior) + f"; {shown} of {total} values" * (shown < total), fontsize=10)
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend), frameon=False, fontsize=9)
    return figure


def _panels(variables: Variables) -> list[tuple[str, list[Column]]]:
    """Each variable has its own axis, since their units differ. If they are too many, single numbers share one."""
    if len(variables) <= MOST_PANELS:
        return [(name if len(columns) > 1 else "", columns) for name, columns in variables.items()]
    arrays = [(name, columns) for name, columns in variables.items() if len(columns) > 1]
    singles = [columns[0] for columns in variables.values() if len(columns) == 1]
    return ([("", singles)] * bool(singles) + arrays)[:MOST_PANELS]


def _draw(axes: Any, columns: list[Column], weights: Array) -> None:
    lines = np.arange(len(columns))
    lowest, low, median, high, highest = np.transpose([quantiles_of(column, weights) for column in columns])
    thickness = max(0.2, min(1.0, MOST_LABELS / len(columns)))
    axes.hlines(lines, lowest, highest, color=style.MEDIUM, linewidth=1.2 * thickness, label="central 95%")
    axes.hlines(lines, low, high, color=style.DARK, linewidth=3.2 * thickness, label="central 50%")
    dot = {"color": "white", "markeredgecolor": style.DARK, "markeredgewidth": thickness, "markersize": 4.5 * thickness}
    axes.plot(median, lines, "o", label="median", **dot)
    truths = np.array([column.truth for column in columns], float)
    if np.isfinite(truths).any():
        axes.plot(truths, lines, "|", color=style.MARK, markersize=7, markeredgewidth=1.6, label="truth")
    labelled = lines[:: math.ceil(len(lines) / MOST_LABELS)]
    axes.set_yticks(labelled, [style.label(columns[line].name) for line in labelled], fontsize=7.5)
    axes.set_ylim(len(lines) - 0.2, -0.8)
    axes.locator_params(axis="x", nbins=6)
    axes.grid(axis="x", color=style.LIGHT, linewidth=0.5)
    axes.set_axisbelow(True)


def quantiles_of(column: Column, weights: Array) -> Array:
    if not has_values(column):
        return np.full(len(LEVELS), np.nan)
    known = np.isfinite(column.values)
    values = column.values[known]
    return quantiles(values, weights[known], LEVELS, whole=bool(are_whole(values)))
