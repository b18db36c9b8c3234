"""How the run went: distances against ε, how even the weights are, and what each round cost."""

import textwrap
from typing import Any

import numpy as np

from omc_mpi.results.estimate import Estimate
from omc_mpi.results.plots import style
from omc_mpi.results.status import Status

CURVE_POINTS = 1000
DECADES_BELOW_EPSILON = 3
MOST_LABELLED_ROUNDS = 8


def diagnostics_figure(posterior: Estimate) -> Any:
    warnings = [line for text in posterior.warnings for line in textwrap.wrap(f"Warning: {text}", 140)]
    figure = style.new_figure(9, 6.4 + 0.15 * len(warnings))
    panels = (_distances, _endings, _weights, _costs)
    for draw, axes in zip(panels, figure.subplots(2, 2).flat, strict=True):
        draw(style.tidy(axes), posterior)
        axes.title.set_fontsize(10)
    figure.suptitle(style.caption(posterior), fontsize=11)
    if warnings:
        figure.supxlabel("\n".join(warnings), x=0.01, ha="left", fontsize=8, color=style.MARK, parse_math=False)
    return figure


def _distances(axes: Any, posterior: Estimate) -> None:
    distances, epsilon = posterior.distance, posterior.epsilon
    bounded = 0 < epsilon < np.inf
    reached = distances[np.isfinite(distances)]
    anchor = epsilon if bounded else reached.max(initial=0) or 1.0
    floor = anchor * 10.0**-DECADES_BELOW_EPSILON
    low = min(max(reached.min(initial=anchor), floor), anchor / 3)
    at = np.geomspace(low, 3 * max(anchor, np.quantile([*reached, anchor], 0.99)), CURVE_POINTS)
    order = np.argsort(distances)
    within = np.searchsorted(distances[order], at, "right")
    axes.plot(at, within / len(distances), color=style.GREY, label="points")
    axes.plot(at, np.cumsum(np.append(0, posterior.weights[order]))[within], color=style.DARK, label="weight")
    if bounded:
        axes.axvline(epsilon, color=style.MARK, linestyle="--", label=f"ε = {epsilon:.3g}")
    axes.set(xscale="log", ylim=(0, 1.03), title="Distances", xlabel="distance to the observation")
    axes.set_ylabel("share within this distance")
    axes.tick_params(which="minor", labelbottom=False)
    axes.legend(frameon=False, fontsize=8)


def _endings(axes: Any, posterior: Estimate) -> None:
    counts = {status: np.count_nonzero(posterior.status == status) for status in Status}
    counts = {status: count for status, count in counts.items() if count}
    colours = [style.MEDIUM if status == Status.ACCEPTED else style.GREY for status in counts]
    bars = axes.barh([status.name.lower().replace("_", " ") for status in counts], counts.values(), color=colours)
    axes.bar_label(bars, fmt="{:,.0f}", padding=3, fontsize=8)
    axes.margins(x=0.15)
    axes.set(title="How the points ended", xlabel="points", ylim=(max(len(counts), 4) - 0.5, -0.6))


def _weights(axes: Any, posterior: Estimate) -> None:
    _, owners = np.unique(posterior.index, return_inverse=True)
    shares = np.bincount(owners, posterior.weights)
    shares = np.sort(shares[shares > 0])[::-1]
    ranks = np.unique(np.geomspace(1, len(shares), CURVE_POINTS).round().astype(int))
    relative = shares[ranks - 1] * len(shares)
    axes.plot(ranks, relative, ".-", color=style.DARK, markersize=3, linewidth=0.8)
    axes.axhline(1, color=style.GREY, linestyle="--", linewidth=1, label="equal weights")
    tail = f", Pareto k {posterior.pareto_k:.2f}" if np.isfinite(posterior.pareto_k) else ""
    axes.set(xscale="log", yscale="log", ylim=(0.01, max(10, 2 * relative[0])), xlim=(0.8, max(10, 1.3 * len(shares))))
    axes.set(title=f"Weights: the largest holds {100 * shares[0]:.2g}%{tail}", ylabel="weight / mean weight")
    axes.set_xlabel("u-vectors with weight, heaviest first")
    axes.legend(frameon=False, fontsize=8, loc="lower left")


def _costs(axes: Any, posterior: Estimate) -> None:
    rounds = posterior.rounds
    bars = axes.bar(range(len(rounds)), [row.simulations for row in rounds], width=0.7, color=style.MEDIUM)
    labelled = range(len(rounds) - 1, -1, -(1 + (len(rounds) - 1) // MOST_LABELLED_ROUNDS))
    axes.set_xticks(labelled, [f"{rounds[at].epsilon:.3g}" for at in labelled])
    sizes = [f"ESS\n{row.ess:,.0f}" if at in labelled else "" for at, row in enumerate(rounds)]
    axes.bar_label(bars, sizes, padding=2, fontsize=8)
    axes.margins(y=0.2)
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.set(title=f"Cost: {posterior.simulations:,} simulations", xlabel="ε of each round", ylabel="simulations")
    axes.set_xlim(-1, len(rounds))
