"""The posterior predictive against the observation: a histogram for a statistic, bands for a series."""

import math
from typing import Any

import numpy as np

from omc_mpi.model.data.names import series
from omc_mpi.numerics.arrays import Array
from omc_mpi.results.checks.predictive import Predictive, statistic_labels
from omc_mpi.results.estimate import Estimate
from omc_mpi.results.plots import style

MOST_PANELS = 12
MOST_MARKERS = 200
BANDS = {0.95: style.LIGHT, 0.5: style.MEDIUM}


def predictive_figure(posterior: Estimate, predictive: Predictive) -> Any:
    panels = _panels(posterior)
    has_series = any(len(positions) > 1 for positions in panels.values())
    columns = 1 + (len(panels) > 3) if has_series else min(len(panels), 2 if len(panels) == 4 else 3)
    rows = math.ceil(len(panels) / columns)
    figure = style.new_figure(9 if has_series else max(6, 3 * columns), 1.2 + 2.3 * rows)
    legend: dict[str, Any] = {}
    for number, (name, positions) in enumerate(panels.items(), start=1):
        axes = style.tidy(figure.add_subplot(rows, columns, number))
        draw = _bands if len(positions) > 1 else _histogram
        draw(axes, style.label(name), predictive.statistics[:, positions], posterior.observed[positions])
        handles, labels = axes.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    figure.suptitle(f"{style.caption(posterior)}\nPosterior predictive, from {predictive.account()}", fontsize=10)
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend), frameon=False, fontsize=9)
    return figure


def _panels(posterior: Estimate) -> dict[str, list[int]]:
    seen = np.isfinite(posterior.observed)
    panels = {name: places for name, places in series(statistic_labels(posterior)).items() if seen[places].any()}
    return panels if len(panels) <= MOST_PANELS else {"statistics": list(range(len(seen)))}


def _histogram(axes: Any, name: str, simulated: Array, observed: Array) -> None:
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
    axes.set(xlabel=name, yticks=[])
    axes.locator_params(axis="x", nbins=5)
    axes.spines["left"].set_visible(False)
    axes.set_title(f"{(values < seen).sum()} below, {(values > seen).sum()} above", fontsize=9)


def _bands(axes: Any, name: str, simulated: Array, observed: Array) -> None:
    steps = np.arange(len(observed))
    for share, colour in BANDS.items():
        low, high = np.quantile(simulated, [(1 - share) / 2, (1 + share) / 2], axis=0)
        axes.fill_between(steps, low, high, color=colour, linewidth=0, label=f"central {share:.0%}")
    axes.plot(steps, np.median(simulated, axis=0), color=style.DARK, linewidth=1, label="median")
    size = 4 if len(steps) <= MOST_MARKERS else 1
    axes.plot(steps, observed, "o", color=style.MARK, markersize=size, label="observed")
    low, high = np.quantile(simulated, [0.025, 0.975], axis=0)
    inside = np.count_nonzero((observed >= low) & (observed <= high))
    axes.set_title(f"{inside} of {np.isfinite(observed).sum()} observed values lie in the central 95%", fontsize=9)
    axes.set(xlabel="position", ylabel=name)
    axes.locator_params(axis="x", integer=True)
