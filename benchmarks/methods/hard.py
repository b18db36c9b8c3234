"""Posteriors whose likelihood is known, but which are hard to sample: many parameters, curved ridges and cliffs.

    python -m benchmarks.methods.hard FOLDER [NAME ...] [--seeds ...]

FOLDER holds `latent/` and `small/`, each with a folder `reference`, and `posteriordb/`. A seed passes if it reaches
the wanted ESS within the budget, agrees with the reference, and has the right evidence. A row gives the worst seed.
"""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

import omc_mpi
from benchmarks.programs.judging import EVIDENCE_ERRORS
from benchmarks.support import field
from benchmarks.support.markdown import header, row
from benchmarks.support.running import infer
from omc_mpi.results.agreement import Reference, disagreement
from omc_mpi.runtime.job import resolve_model

EVIDENCE_SLACK = 0.1  # Most references come from sampling.
REGRESSION_NOISE = 0.5


class Goal(NamedTuple):
    ess: int
    budget: int


SMALL = ("uniform_ends", "biexponential", "ridge", "source_location", "changepoint")
GOALS = {
    "regression_40": Goal(ess=2000, budget=6000),
    "diamonds": Goal(ess=2000, budget=6000),
    "regression_100": Goal(ess=2000, budget=10_000),
    "boehm": Goal(ess=2000, budget=30_000),
    "banana": Goal(ess=4000, budget=40_000),
} | dict.fromkeys(SMALL, Goal(ess=1000, budget=10_000))


class Problem(NamedTuple):
    model: omc_mpi.Model
    reference: Reference
    log_evidence: float  # NaN if it is unknown.


class Run(NamedTuple):
    posterior: omc_mpi.Posterior
    distance: float
    evidence_error: float
    seconds: float

    def meets(self, goal: Goal) -> bool:
        allowed = EVIDENCE_SLACK + EVIDENCE_ERRORS * np.nan_to_num(self.posterior.log_evidence_error or 0.0)
        return self.posterior.ess >= goal.ess and self.distance < 1 and not self.evidence_error > allowed


def source_of(folder: Path, name: str) -> str:
    files = [folder / home / f"{name}.py" for home in ("small", "latent")]
    return next((str(file) for file in files if file.exists()), f"{folder}/latent/shapes.py:{name}")


def load(folder: Path, name: str) -> Problem:
    if name == "mixture":
        model, draws = field.load(folder, name)
        return Problem(model, Reference.from_draws(draws), log_evidence=np.nan)
    model = resolve_model(source_of(folder, name))
    if name.startswith("regression"):
        return _regression(model)
    if name == "banana":
        return _banana(model)
    if name == "diamonds":
        return _diamonds(model, folder / "posteriordb/diamonds")
    home = Path(source_of(folder, name)).parent
    evidences = json.loads((home / "reference/log_evidence.json").read_text())
    return Problem(model, _draws(home / f"reference/{name}.csv"), evidences[name])


def _draws(path: Path) -> Reference:
    return Reference.from_draws(np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2))


def _regression(model: omc_mpi.Model) -> Problem:
    """In closed form. The design is read off the simulator, by simulations that share their noise."""
    identity = np.eye(model.prior.dim)
    noise, *columns = (model.simulate(theta, np.random.default_rng(0)) for theta in [0 * identity[0], *identity])
    design = (np.array(columns) - noise).T
    covariance = np.linalg.inv(identity + design.T @ design / REGRESSION_NOISE**2)
    means = covariance @ design.T @ model.observed / REGRESSION_NOISE**2
    cdfs = [stats.norm(mean, sd).cdf for mean, sd in zip(means, np.sqrt(np.diag(covariance)), strict=True)]
    data = stats.multivariate_normal(cov=design @ design.T + REGRESSION_NOISE**2 * np.eye(len(design)))
    return Problem(model, Reference(cdfs), data.logpdf(model.observed))


def _banana(model: omc_mpi.Model) -> Problem:
    """By quadrature over one of its equal and independent valleys."""
    grids = np.linspace(-4, 5, 1000), np.linspace(-2, 20, 2000)
    along, across = np.meshgrid(*grids, indexing="ij")
    prior = stats.norm(0, 3).pdf(along) * stats.norm(0, 3).pdf(across)
    density = prior * stats.norm(0, 20**-0.5).pdf(along**2 - across) * stats.norm(1, 2**-0.5).pdf(along)
    valleys = model.prior.dim // 2
    evidence = np.trapezoid(np.trapezoid(density, grids[1]), grids[0])
    return Problem(
        model, Reference([*Reference.from_density(grids, density).cdfs] * valleys), valleys * np.log(evidence)
    )


def _diamonds(model: omc_mpi.Model, files: Path) -> Problem:
    """The evidence has a closed form over the slopes. Centred columns leave the intercept and σ to quadrature."""
    data = json.loads((files / "data.json").read_text())
    prices = np.array(data["Y"])
    design = np.array(data["X"])[:, 1:]
    axes, lengths, _ = np.linalg.svd(design - design.mean(axis=0), full_matrices=False)
    explained = axes.T @ prices
    unexplained = len(prices) * prices.var() - explained @ explained
    freedom = len(prices) - len(lengths) - 1

    sigma = np.sqrt(unexplained / freedom) * np.linspace(0.9, 1.1, 400)
    log_density = stats.norm.logpdf(explained, scale=np.hypot(lengths, sigma[:, None])).sum(axis=1)
    log_density -= unexplained / (2 * sigma**2) + freedom * np.log(np.sqrt(2 * np.pi) * sigma)
    log_density += stats.halfcauchy(scale=10).logpdf(sigma)
    over_intercept = stats.t(3, 8, 10).logpdf(prices.mean()) - np.log(len(prices)) / 2  # Its prior is flat here.
    top = log_density.max()
    log_evidence = top + np.log(np.trapezoid(np.exp(log_density - top), sigma)) + over_intercept
    return Problem(model, _draws(files / "draws.csv"), log_evidence)


def run(problem: Problem, method: str, budget: int, seed: int) -> Run:
    posterior, seconds = infer(problem.model, method, budget, seed)
    error = np.inf if posterior.log_evidence is None else abs(posterior.log_evidence - problem.log_evidence)
    return Run(posterior, disagreement(posterior, problem.reference), error, seconds)


def measure(problem: Problem, name: str, goal: Goal, method: str, seeds: list[int]) -> None:
    runs = [run(problem, method, goal.budget, seed) for seed in seeds]
    posteriors = [each.posterior for each in runs]
    sizes = [each.ess for each in posteriors]
    row(
        f"`{name}`",
        ", ".join(sorted({f"`{each.settings['method']}`" for each in posteriors})),
        f"{max(each.simulations for each in posteriors):,}",
        f"{sum(each.meets(goal) for each in runs)} of {len(runs)}",
        f"{min(sizes):,.0f} to {max(sizes):,.0f}",
        f"{max(each.distance for each in runs):.2f}",
        f"{max(each.evidence_error for each in runs):.2f}",
        sum(bool(each.warnings) for each in posteriors),
        f"{max(each.seconds for each in runs):.0f}",
    )


def main(description: str, goals: dict[str, Goal], *, seeds: int, load: Callable[[Path, str], Problem] = load) -> None:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=list(goals), help="(default: all)")
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(seeds)))
    parser.add_argument("--method", default="auto")
    options = parser.parse_args()
    header("Model", "Method", "Simulations", "Pass", "ESS", "KS", "Evidence error", "Warned", "CPU s")
    for name in options.names:
        measure(load(options.folder, name), name, goals[name], options.method, options.seeds)


if __name__ == "__main__":
    main(__doc__, GOALS, seeds=10)
