"""What `omc` spends per effective sample, whether its savings bias it, and what Sobol points gain."""

import argparse
import contextlib
import dataclasses
import io
import re
from unittest import mock

import numpy as np

import omc_mpi
from benchmarks.support.additive import CASES
from benchmarks.support.answers import exact_answer
from benchmarks.support.markdown import header, row
from benchmarks.support.sbibm_tasks import load_case, make_model
from omc_mpi.inference import prediction
from omc_mpi.methods.omc.survey import RootSurvey
from omc_mpi.optimizers import newton
from omc_mpi.results.agreement import Reference, disagreement
from omc_mpi.runtime.job import resolve_model

SOLVED = ("normal-mean", "normal-mixture", "exponential", "linked-normal")
PROBLEMS = (*SOLVED, "lotka-volterra", "mg1")
SEEDS = range(3)
FIND_STARTS = RootSurvey.find_starts


def without_guesses(survey: RootSurvey) -> object:
    starts = FIND_STARTS(survey)
    return dataclasses.replace(starts, guesses=starts.guesses * np.nan)


WITHOUT = {
    "nothing": contextlib.nullcontext,
    "predicted starts": lambda: mock.patch.object(prediction, "WORTHWHILE", 0.0),
    "the shared Jacobian": lambda: mock.patch.object(RootSurvey, "find_starts", without_guesses),
    "secant updates": lambda: mock.patch.object(newton, "SECANT_KEPT", np.inf),
    "giving up early": lambda: mock.patch.object(newton, "MARGIN", 1e12),
}


def run(model: object, **options: object) -> tuple[omc_mpi.Posterior, int]:
    """The posterior, and what the probe cost."""
    with contextlib.redirect_stderr(io.StringIO()) as log:
        posterior = omc_mpi.sample(model, **{"method": "omc"} | options)
    probe = re.search(r"Probe.* in (\d+) simulations", log.getvalue())
    return posterior, int(probe[1]) if probe else 0


def cost(posterior: omc_mpi.Posterior) -> float:
    return posterior.simulations / posterior.ess


def costs() -> None:
    header("Problem", "Per effective sample (seeds)", "Per particle", "ESS/n", "`--starts 1`", "Probe")
    for name in PROBLEMS:
        runs = [run(name, seed=seed) for seed in SEEDS]
        plain = [run(name, seed=seed, starts=1)[0] for seed in SEEDS]
        probe, total, plain_total = np.median(
            [(probe, ours.simulations, other.simulations) for (ours, probe), other in zip(runs, plain, strict=True)],
            axis=0,
        )
        each = [cost(posterior) for posterior, _ in runs]
        row(
            f"`{name}`",
            f"**{np.median(each):.1f}** ({', '.join(f'{value:.1f}' for value in each)})",
            f"{total / 5000:.2f}",
            f"{np.median([posterior.ess for posterior, _ in runs]) / 5000:.3f}",
            f"{np.median([cost(posterior) for posterior in plain]):.1f}",
            f"{probe / plain_total:.1%} / {probe / total:.1%}",
        )


def savings() -> None:
    """Each cell: simulations per particle, and the largest shift of a mean from the default run's, in sds."""
    models = {name: resolve_model(name) for name in ("exponential", "linked-normal", "lotka-volterra")}
    models |= {name: CASES[name].model() for name in ("seven roots", "four corners", "more statistics")}
    header("Switched off", *models)
    defaults = {name: run(model)[0] for name, model in models.items()}
    for label, patch in WITHOUT.items():
        cells = []
        for name, model in models.items():
            with patch():
                posterior = run(model)[0]
            shift = np.abs((posterior.mean() - defaults[name].mean()) / defaults[name].std()).max()
            cells.append(f"{posterior.simulations / 5000:.1f}, {shift:.3f}")
        row(label, *cells)


def sobol_gain(seeds: int = 20) -> None:
    """The root-mean-square error of the posterior mean, in posterior sds."""
    sizes = (256, 1024, 4096, 16384)
    moments = {"normal-mean": (0, 2.1**-0.5), "exponential": (1 / 7, 3**0.5 / 21), "linked-normal": (3.704, 0.822)}
    header("Problem", "Sequence", *(f"n = {size}" for size in sizes))
    for name, (mean, sd) in moments.items():
        for sequence in ("random", "sobol"):
            cells = []
            for size in sizes:
                means = [run(name, particles=size, sequence=sequence, seed=seed)[0].mean()[0] for seed in range(seeds)]
                cells.append(f"{np.sqrt(np.mean(np.square(np.subtract(means, mean)))) / sd:.2g}")
            row(f"`{name}`", f"`{sequence}`", *cells)


def agreement(seeds: int = 20) -> None:
    header("Problem", f"Worst KS over its limit, {seeds} seeds")
    for name in SOLVED:
        row(f"`{name}`", f"{max(disagreement(run(name, seed=s)[0], exact_answer(name)) for s in range(seeds)):.2f}")


def sbibm(folder: str) -> None:
    header("Task", "Observation", "ε", "ESS", "Simulations", "KS over its limit")
    for name in ("two_moons", "gaussian_mixture"):
        for number in (1, 2, 3):
            observation, draws = load_case(folder, name, number)
            posterior = run(make_model(name, observation), budget=50_000)[0]
            figure = disagreement(posterior, Reference.from_draws(draws))
            row(f"`{name}`", number, posterior.epsilon, f"{posterior.ess:.0f}", posterior.simulations, f"{figure:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sbibm", metavar="FOLDER", help="sbibm's tasks folder, for two of its tasks under omc")
    arguments = parser.parse_args()
    if arguments.sbibm:
        sbibm(arguments.sbibm)
    costs()
    agreement()
    savings()
    sobol_gain()


if __name__ == "__main__":
    main()
