"""The posterior predictive against the observation: a histogram for a statistic, and bands for each series."""

import math
from typing import Any

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.results.checks.predictive import Predictive, distances_from_typical, flat_share, series_of
from omc_mpi.results.data_form import Series
from omc_mpi.results.estimate import Estimate
from omc_mpi.results.plots import bands, style

MOST_HISTOGRAMS = 12
MOST_PANELS = 24
MOST_MARKERS = 200
LEVELS = [0.025, 0.975]


def predictive_figure(posterior: Estimate, predictive: Predictive) -> Any:
    every = _panels(posterior)
    panels = _worst(every, predictive.statistics, posterior.observed)
    has_series = any(len(panel.at) > 1 for panel in panels)
    columns = _columns(len(panels), has_series=has_series)
    rows = math.ceil(len(panels) / columns)
    width = max(7.5, 3.6 * columns) if has_series else max(6, 3 * columns)
    figure = style.new_figure(width, 1.2 + 2.3 * rows)
    legend: dict[str, Any] = {}
    for number, panel in enumerate(panels, start=1):
        axes = style.tidy(figure.add_subplot(rows, columns, number))
        draw = _series if len(panel.at) > 1 else _histogram
        draw(axes, panel, predictive.statistics[:, panel.statistics], posterior.observed[panel.statistics])
        handles, labels = axes.get_legend_handles_labels()
        legend |= {label: handle for label, handle in zip(labels, handles, strict=True) if label not in legend}
    chosen = f"; the {len(panels)} of {len(every)} series that fit worst" * (len(panels) < len(every))
    title = f"{style.caption(posterior)}\nPosterior predictive, from {predictive.account()}{chosen}"
    figure.suptitle(title, fontsize=10)
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend), frameon=False, fontsize=9)
    return figure


def _columns(count: int, *, has_series: bool) -> int:
    if has_series:
        return 1 if count <= 2 else 2 if count <= 6 else 3 if count <= 15 else 4
    return min(count, 2 if count == 4 else 3)


def _panels(posterior: Estimate) -> list[Series]:
    """Single statistics share one if they are many."""
    panels = [each for each in series_of(posterior) if np.isfinite(posterior.observed[each.statistics]).any()]
    singles = [each for each in panels if len(each.at) == 1]
    if len(singles) <= MOST_HISTOGRAMS:
        return panels
    statistics = np.concatenate([each.statistics for each in singles])
    shared = Series("statistics", statistics, np.array([each.name for each in singles]), axis="")
    return [*(each for each in panels if len(each.at) > 1), shared]


def _worst(panels: list[Series], simulated: Array, observed: Array) -> list[Series]:
    """As many as a page holds, in their own order."""
    low, high = np.quantile(simulated, LEVELS, axis=0)
    outside = (observed < low) | (observed > high)
    worst_first = np.argsort([-outside[panel.statistics].mean() for panel in panels], kind="stable")
    return [panels[number] for number in np.sort(worst_first[:MOST_PANELS])]


def _histogram(axes: Any, panel: Series, simulated: Array, observed: Array) -> None:
    values, seen = simulated[:, 0], observed[0]
    low, high = style.extent(values, np.ones(len(values)), seen)
    bins = style.bin_count(values, np.ones(len(values)), len(values), high - low)
    if (values == values.round()).all() and high - low < 1e9:
        edges = style.whole_edges(low, high, bins)
    else:
        edges = np.linspace(low, high, bins + 1)
    counts = np.histogram(values, edges)[0]
    axes.stairs(counts, edges, fill=True, facecolor=style.LIGHT, edgecolor=style.DARK, linewidth=1, label="simulated")
    axes.axvline(seen, color=style.MARK, linewidth=1.6, label="observed")
    axes.set(xlabel=style.label(panel.name), yticks=[])
    axes.locator_params(axis="x", nbins=5)
    axes.spines["left"].set_visible(False)
    axes.set_title(f"{(values < seen).sum()} below, {(values > seen).sum()} above", fontsize=9)


def _series(axes: Any, panel: Series, simulated: Array, observed: Array) -> None:
    at = bands.draw(axes, panel, np.quantile(simulated, bands.LEVELS, axis=0))
    size = 3.5 if len(at) <= MOST_MARKERS else 1
    axes.plot(at, observed, "o", color=style.MARK, markersize=size, label="observed")
    axes.set_title(_verdict(simulated, observed), fontsize=8.5)


def _verdict(simulated: Array, observed: Array) -> str:
    """Value by value, and as a whole: a band that reaches from 0 to an epidemic holds every value of both."""
    seen = np.isfinite(observed)
    low, high = np.quantile(simulated, LEVELS, axis=0)
    inside = np.count_nonzero((observed >= low) & (observed <= high))
    distances = distances_from_typical(np.vstack([observed, simulated])[:, seen])
    further = np.mean(distances[1:] >= distances[0])
    flat = flat_share(simulated[:, seen], observed[seen])
    whole = f"{further:.0%} of simulations are as unusual overall"
    if flat:
        whole = f"but {flat:.0%} of simulations are all but flat"
    return f"{inside} of {seen.sum()} values lie in the central 95%\n{whole}"
