"""The corner plot: each marginal with its prior and truth, and each pair's 68% and 95% regions."""

from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.numerics import weights as weighting
from omc_mpi.numerics.arrays import Array
from omc_mpi.results.estimate import Estimate
from omc_mpi.results.plots import density, style
from omc_mpi.results.plots.axis import Axis, axis_of
from omc_mpi.results.plots.choosing import Column, has_values
from omc_mpi.results.tables.table import digits

SHARES = (0.95, 0.68)
MOST_DOTS = 600
LEAST_ESS_FOR_REGIONS = 30
LEAST_VALUES_FOR_REGIONS = 20
"""Of a discrete parameter. With fewer, smooth regions would show mass between them."""
MOST_BARS = 60
LEFT, BOTTOM, TOP, RIGHT, GAP = 0.95, 0.85, 0.9, 0.25, 0.12
"""Margins in inches. They are fixed, since matplotlib takes many seconds to fit a large grid."""


def corner_figure(posterior: Estimate, columns: list[Column]) -> Any:
    for entry in columns:
        if not has_values(entry):
            raise InputError(f"{entry.name!r} has no finite value to plot. Leave it out, or mend the model.")
    weights = posterior.weights[posterior.weights > 0]
    shown = [axis_of(column, weights) for column in columns]
    figure, grid = _frame(len(shown))
    for row, vertical in enumerate(shown):
        for column, horizontal in enumerate(shown[: row + 1]):
            axes = style.tidy(figure.add_subplot(grid[row, column]))
            if row == column:
                _marginal(axes, horizontal, weights, posterior.ess)
            else:
                _pair(axes, horizontal, vertical, weights, posterior.ess)
                _mark_axis(axes.yaxis, vertical, outer=column == 0)
            _mark_axis(axes.xaxis, horizontal, outer=row == len(shown) - 1)
    count = sum(column.name in posterior.names for column in columns)
    left_out = f"; {count} of {len(posterior.names)} parameters" * (0 < count < len(posterior.names))
    figure.suptitle(style.caption(posterior) + left_out, fontsize=10, y=1 - 0.12 / figure.get_figheight())
    _legend(figure, len(shown))
    return figure


def _frame(count: int) -> tuple[Any, Any]:
    side = {1: 3.0, 2: 2.3, 3: 2.0}.get(count, 1.6)
    across, up = count * side * (1.6 if count == 1 else 1), count * side
    width, height = LEFT + across + RIGHT, BOTTOM + up + TOP
    figure = style.new_figure(width, height, layout=None)
    margins = {"left": LEFT / width, "right": 1 - RIGHT / width, "bottom": BOTTOM / height, "top": 1 - TOP / height}
    return figure, figure.add_gridspec(count, count, wspace=GAP / side, hspace=GAP / side, **margins)


def _where_known(shown: list[Axis], weights: Array, ess: float) -> tuple[list[Axis], Array, float]:
    """The same at the points where all of them are finite."""
    known = np.logical_and.reduce([np.isfinite(axis.values) for axis in shown])
    if known.all():
        return shown, weights, ess
    share = weights[known].sum()
    return [axis.at(known) for axis in shown], weights[known] / share, max(1.0, ess * share)


def _marginal(axes: Any, axis: Axis, weights: Array, ess: float) -> None:
    (axis,), weights, ess = _where_known([axis], weights, ess)
    edges, heights, at, prior = _bars(axis, weights) if axis.whole else _histogram(axis, weights, ess)
    axes.stairs(heights, edges, fill=True, facecolor=style.LIGHT, edgecolor=style.DARK, linewidth=1, label="posterior")
    top = heights.max()
    if prior is not None:
        axes.plot(at, prior, ".--" if axis.whole else "--", color=style.GREY, linewidth=1.2, label="prior", zorder=3)
        top = np.clip(np.nan_to_num(prior).max(), top, 1.5 * top)
    if axis.truth is not None:
        axes.axvline(axis.truth, color=style.MARK, linewidth=1.4, label="truth")
    axes.set(xlim=axis.limits, ylim=(0, 1.05 * top), yticks=[])
    axes.spines["left"].set_visible(False)
    axes.set_title(axis.title, fontsize=9.5, pad=5)


def _histogram(axis: Axis, weights: Array, ess: float) -> tuple[Array, Array, Array, Array | None]:
    """The posterior's edges and heights, and the prior's curve."""
    low, high = axis.limits
    # Bins that end where the points do show no false dip at a bound of the prior.
    first, last = max(low, axis.values.min()), min(high, axis.values.max())
    first, last = (first, last) if last - first > (high - low) / 50 else (low, high)
    edges = np.linspace(first, last, style.bin_count(axis.values, weights, ess, last - first) + 1)
    heights = np.histogram(axis.values, edges, weights=weights)[0] / ((last - first) / (len(edges) - 1))
    at = np.linspace(low, high, 400)
    prior = None if axis.prior_quantiles is None else density.prior_density(axis.prior_quantiles, at)
    return edges, heights, at, prior


def _bars(axis: Axis, weights: Array) -> tuple[Array, Array, Array, Array | None]:
    """The same for a discrete parameter, as probabilities."""
    edges = style.whole_edges(axis.limits[0] + 0.5, axis.limits[1], MOST_BARS)
    heights = np.histogram(axis.values, edges, weights=weights)[0]
    prior = None if axis.prior_quantiles is None else density.prior_masses(axis.prior_quantiles, edges)
    return edges, heights, (edges[1:] + edges[:-1]) / 2, prior


def _pair(axes: Any, horizontal: Axis, vertical: Axis, weights: Array, ess: float) -> None:
    axes.set(xlim=horizontal.limits, ylim=vertical.limits)
    (horizontal, vertical), weights, ess = _where_known([horizontal, vertical], weights, ess)
    if not len(weights):
        return
    dots = weighting.resample(weights, min(MOST_DOTS, round(ess)), np.random.default_rng(0))
    axes.plot(horizontal.scattered[dots], vertical.scattered[dots], ".", color=style.MEDIUM, markersize=2, zorder=0)
    stepped = any(axis.whole and np.ptp(axis.limits) < LEAST_VALUES_FOR_REGIONS for axis in (horizontal, vertical))
    if ess >= LEAST_ESS_FOR_REGIONS and not stepped:
        _regions(axes, horizontal, vertical, weights, ess)
    if horizontal.truth is not None and vertical.truth is not None:
        axes.plot(horizontal.truth, vertical.truth, "P", color=style.MARK, markeredgecolor="white", markersize=9)


def _regions(axes: Any, horizontal: Axis, vertical: Axis, weights: Array, ess: float) -> None:
    across, up = (density.Cells.over(axis.scattered, weights, ess, axis.limits) for axis in (horizontal, vertical))
    points = np.stack([across.in_unit(horizontal.scattered), up.in_unit(vertical.scattered)], axis=1)
    areas = np.outer(across.widths / across.widths.max(), up.widths / up.widths.max())
    surface, heights = density.regions(points, weights, ess, np.array(SHARES), areas)
    if heights[0] < heights[1]:
        axes.contourf(across.places, up.places, surface.T, [*heights, np.inf], colors=[style.LIGHT, style.MEDIUM])
        axes.contour(across.places, up.places, surface.T, heights, colors=style.DARK, linewidths=0.6)


def _mark_axis(ticks: Any, axis: Axis, outer: bool) -> None:
    low, high = axis.limits
    whole = {"integer": True, "min_n_ticks": 1} if axis.whole else {}
    places = style.require_matplotlib("ticker").MaxNLocator(5, steps=[1, 2, 5, 10], **whole).tick_values(low, high)
    places = places[(places >= low) & (places <= high)]
    precision = digits(max(abs(low), abs(high)), high - low, least=4)
    labels = [f"{place:.{precision}g}".replace("-", "−") if outer else "" for place in places]
    crowded = ticks.axis_name == "x" and sum(map(len, labels)) > 18
    ticks.set_ticks(places, labels, **({"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if crowded else {}))
    if outer:
        ticks.set_label_text(axis.label, fontsize=9.5)


def _legend(figure: Any, count: int) -> None:
    # An extra has no prior and no truth, so the first panel need not have every entry.
    entries = [axes.get_legend_handles_labels() for axes in figure.axes]
    handles, labels = max(entries, key=lambda entry: len(entry[1]))
    if count == 1:
        figure.legend(handles, labels, loc="lower center", ncols=3, frameon=False, fontsize=9)
        return
    patch = style.require_matplotlib("patches").Patch
    if any(axes.collections for axes in figure.axes):
        handles[:1] = [patch(facecolor=colour, edgecolor=style.DARK) for colour in (style.MEDIUM, style.LIGHT)]
        labels[:1] = [f"posterior, {share:.0%} region" for share in SHARES[::-1]]
    corner = (1 - RIGHT / figure.get_figwidth(), 1 - TOP / figure.get_figheight())
    size = 9 if count < 5 else 13
    figure.legend(handles, labels, loc="upper right", bbox_to_anchor=corner, frameon=False, fontsize=size)
