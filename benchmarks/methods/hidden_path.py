"""The Nile's hidden level and a forecast of ten years, beside the Kalman smoother averaged over a grid of θ.

    python -m benchmarks.methods.hidden_path FOLDER

FOLDER is that of benchmarks/methods/hard.py. Errors are the worst of all the years.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from scipy import special

import omc_mpi
from benchmarks.methods.hard import source_of
from benchmarks.support import series
from benchmarks.support.markdown import header, row
from omc_mpi.numerics.arrays import Array
from omc_mpi.priors import LogNormal
from omc_mpi.runtime.job import resolve_model

YEARS_AHEAD = 10
FORECASTS = 2000
BUDGETS = {True: 500_000, False: 150_000}  # By whether the steps are vectorised.
PRIORS = {"drift": LogNormal(50, 1), "noise": LogNormal(100, 1)}


def smoothed(model: omc_mpi.Model, flow: Array) -> tuple[Array, Array, Array]:
    """Each year's mean level, its sd, and the sd of the flow."""
    drift, noise = (each.ravel() for each in np.meshgrid(np.linspace(2, 150, 150), np.linspace(50, 200, 100)))
    given = series.smooth_level(flow, drift, noise)
    weights = special.softmax(given.log_likelihood + model.prior.log_density(np.column_stack([drift, noise])))
    mean = weights @ given.mean
    variance = weights @ (given.variance + (given.mean - mean) ** 2)
    return mean, np.sqrt(variance), np.sqrt(variance + weights @ noise**2)


def errors(values: Array, weights: Array | None, *, mean: Array, sd: Array) -> list[str]:
    own_mean = np.average(values, axis=0, weights=weights)
    ratios = np.sqrt(np.average((values - own_mean) ** 2, axis=0, weights=weights)) / sd
    return [f"{np.abs((own_mean - mean) / sd).max():.2f}", f"{ratios.min():.2f} to {ratios.max():.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    flow = np.append(resolve_model(source_of(parser.parse_args().folder, "nile")).observed, [np.nan] * YEARS_AHEAD)
    ahead = np.isnan(flow)
    header("Form", "Simulations", "ESS", "Level: mean, in sds", "sd ratio", "Forecast: mean", "sd ratio", "CPU s")
    for vectorized, budget in BUDGETS.items():
        steps = series.nile(len(flow), vectorized=vectorized, with_level=True)
        model = omc_mpi.Model(steps, PRIORS, {"flow": flow}, keep=["level"], missing="skip")
        began = time.process_time()
        posterior = omc_mpi.sample(model, budget=budget, predictive=FORECASTS, quiet=True)
        seconds = time.process_time() - began
        mean, level_sd, flow_sd = smoothed(model, flow)
        row(
            "Vectorised" if vectorized else "Scalar",
            f"{posterior.simulations:,}",
            f"{posterior.ess:,.0f}",
            *errors(posterior.extras["level"], posterior.weights, mean=mean, sd=level_sd),
            *errors(posterior.predictive[:, ahead], None, mean=mean[ahead], sd=flow_sd[ahead]),
            f"{seconds:.0f}",
        )


if __name__ == "__main__":
    main()
