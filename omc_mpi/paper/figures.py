"""The paper's figures: weighted histograms over the right answer, SS against ε, and two posterior predictives."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.sequences import make_points
from omc_mpi.numerics.streams import Stream
from omc_mpi.paper import answers
from omc_mpi.paper.experiments import COMPARED, Study, rounds_of
from omc_mpi.paper.published import published
from omc_mpi.paper.table import Row
from omc_mpi.problems import lotka_volterra, mg1
from omc_mpi.results.checks.predictive import simulate_predictive
from omc_mpi.results.plots.style import DARK, GREY, LIGHT, MARK, extent, new_figure, tidy
from omc_mpi.results.posterior import Posterior
from omc_mpi.runtime.job import resolve_model

BINS = 40
PREDICTIVE_DRAWS = 1000
WIDTH = 7.0
LINES = {"omc": (MARK, "o"), "smc": (DARK, "s"), "aw-smc": ("#009e73", "^")}


def figures(study: Study, rows: Sequence[Row]) -> Iterator[tuple[str, Any]]:
    """Each figure with its name. Those that show a posterior show the first repeat's, at the last ε."""
    posteriors = {
        problem: [study.posteriors(problem, method, rounds_of(problem)[-1])[0] for method in COMPARED]
        for problem in study.problems
    }
    yield "posteriors", _histograms(posteriors, study.particles)
    yield "simulations", _costs(study.problems, rows)
    if dynamic := {problem: posteriors[problem] for problem in PREDICTIVES if problem in posteriors}:
        yield "predictives", _predictives(dynamic)


def _histograms(posteriors: dict[str, list[Posterior]], particles: int) -> Any:
    figure = new_figure(WIDTH, 0.4 + 1.35 * len(posteriors))
    for panels, (problem, compared) in zip(_grid(figure, posteriors), posteriors.items(), strict=True):
        draws, weights = answers.true_draws(problem)
        edges = np.linspace(*extent(draws[:, 0], weights), BINS + 1)
        if problem not in answers.FORMULAS:  # At their last ε the ABC posteriors are much the wider.
            edges = np.linspace(*extent(compared[1].theta[:, 0], compared[1].weights), BINS + 1)
        middles = (edges[1:] + edges[:-1]) / 2
        truth = answers.density(problem) if problem in answers.FORMULAS else (middles, _heights(draws, weights, edges))
        for axes, posterior in zip(panels, compared, strict=True):
            heights = _heights(posterior.theta, posterior.weights, edges)
            axes.stairs(heights, edges, fill=True, color=LIGHT, label="weighted particles")
            axes.plot(*truth, color=DARK, linewidth=1, label="true posterior")
            axes.set(xlim=edges[[0, -1]], yticks=[])
            axes.set_xlabel(posterior.names[0], fontsize=8, labelpad=1)
        if problem in answers.CLOSED_FORMS:
            u = _u_vectors(problem, compared[0], particles)
            theta, weights = answers.closed_form_omc(problem, u)
            heights = _heights(theta[:, None], weights, edges)
            panels[0].plot(middles, heights, "o", color=MARK, fillstyle="none", markersize=3, label="closed-form OMC")
    return _with_legend(figure)


def _u_vectors(problem: str, posterior: Posterior, particles: int) -> Array:
    sequence, seed = posterior.settings["sequence"], posterior.settings["seed"]
    return make_points(sequence, resolve_model(problem).u_dim, int(seed), particles).at(np.arange(particles))


def _heights(theta: Array, weights: Array, edges: Array) -> Array:
    """The density of the first parameter. Mass beyond the edges is left out, not spread over the bins."""
    return np.histogram(theta[:, 0], edges, weights=weights / weights.sum())[0] / np.diff(edges)


def _costs(problems: Sequence[str], rows: Sequence[Row]) -> Any:
    columns = min(3, len(problems))
    lines = -(-len(problems) // columns)
    figure = new_figure(WIDTH, 0.4 + 1.9 * lines)
    for number, problem in enumerate(problems, start=1):
        axes, rounds = tidy(figure.add_subplot(lines, columns, number)), rounds_of(problem)
        for method, (colour, marker) in LINES.items():
            ours = np.array([(row.cost, row.cost_sd) for row in rows if (row.problem, row.method) == (problem, method)])
            axes.errorbar(rounds, *ours.T, color=colour, marker=marker, markersize=3, linewidth=1, label=method)
            theirs = [published(problem, epsilon, method).cost or np.nan for epsilon in rounds]
            axes.plot(rounds, theirs, marker, color=colour, fillstyle="none", label=f"{method}, paper")
        axes.set(xscale="log", yscale="log", ylim=(1, None))
        axes.set_xticks(rounds, [f"{epsilon:g}" for epsilon in rounds])
        axes.minorticks_off()
        axes.invert_xaxis()
        axes.set_title(problem, fontsize=9)
        axes.set_xlabel("ε", fontsize=8, labelpad=1)
        axes.set_ylabel("simulations per sample" * (number % columns == 1 % columns), fontsize=8)
    return _with_legend(figure)


def _predictives(posteriors: dict[str, list[Posterior]]) -> Any:
    figure = new_figure(WIDTH, 0.4 + 1.9 * len(posteriors))
    for panels, (problem, compared) in zip(_grid(figure, posteriors), posteriors.items(), strict=True):
        for axes, posterior in zip(panels, compared, strict=True):
            PREDICTIVES[problem](axes, posterior)
    return _with_legend(figure)


def _populations(axes: Any, posterior: Posterior) -> None:
    simulated = simulate_predictive(posterior, lotka_volterra.model, PREDICTIVE_DRAWS).statistics
    steps = np.arange(1, lotka_volterra.STEPS + 1)
    species = zip(("prey", "predators"), (DARK, MARK), np.hsplit(simulated, 2), strict=True)
    for name, colour, populations in species:
        _band(axes, steps, populations, colour, f"{name} ± sd")
    axes.plot(np.tile(steps, 2), posterior.observed, "k.", markersize=2, label="observed")
    axes.set_xlabel("step", fontsize=8, labelpad=1)


def _departures(axes: Any, posterior: Posterior) -> None:
    u = Stream(0, "predictive").uniform(np.arange(PREDICTIVE_DRAWS), 2 * mg1.CUSTOMERS)
    gaps = np.sort(mg1.departure_gaps(posterior.resample(PREDICTIVE_DRAWS), u), axis=1)
    _band(axes, np.arange(1, mg1.CUSTOMERS + 1), gaps, GREY, "time between departures ± sd")
    axes.plot([1, (1 + mg1.CUSTOMERS) / 2, mg1.CUSTOMERS], posterior.observed, "k.", label="observed")
    axes.set_xlabel("rank", fontsize=8, labelpad=1)


PREDICTIVES = {"lotka-volterra": _populations, "mg1": _departures}


def _band(axes: Any, positions: Array, simulated: Array, colour: str, label: str) -> None:
    mean, sd = simulated.mean(axis=0), simulated.std(axis=0)
    axes.fill_between(positions, mean - sd, mean + sd, color=colour, alpha=0.25, linewidth=0)
    axes.plot(positions, mean, color=colour, linewidth=1, label=label)


def _grid(figure: Any, posteriors: dict[str, list[Posterior]]) -> Any:
    """A row of panels for each problem, and a column for each method."""
    grid = figure.subplots(len(posteriors), len(COMPARED), sharey="row", squeeze=False)
    for axes in grid.flat:
        tidy(axes)
    for axes, method in zip(grid[0], COMPARED, strict=True):
        axes.set_title(method, fontsize=9)
    for axes, (problem, compared) in zip(grid[:, 0], posteriors.items(), strict=True):
        axes.set_ylabel(f"{problem}\nε = {compared[0].epsilon:g}", fontsize=8)
    return grid


def _with_legend(figure: Any) -> Any:
    marks = {label: mark for axes in figure.axes for mark, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(marks.values(), marks, loc="outside lower center", ncols=len(marks), fontsize=7, frameon=False)
    return figure
