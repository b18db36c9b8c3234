"""How often `calibrate` fails right inferences over many seeds, and whether it fails two wrong ones."""

import argparse
import contextlib
from unittest import mock

import numpy as np
from scipy.special import ndtr

import omc_mpi
from benchmarks.support import markdown
from omc_mpi.methods.omc import rounds
from omc_mpi.priors import Uniform
from omc_mpi.validation.uniformity import faults

READINGS = omc_mpi.Model(
    lambda theta, rng: rng.normal(theta[0], theta[1], 30),
    priors={"mu": Uniform(-10, 10), "sigma": Uniform(0.01, 10)},
    observed=np.zeros(30),
    name="30 raw readings",
)


@contextlib.contextmanager
def without_jacobian():
    """Makes `omc` wrong: its weight is the prior alone."""
    right = rounds.weigh

    def wrong(state, epsilon, prior, *, starts):
        status, log_weight = right(state, epsilon, prior, starts=starts)
        return status, np.where(log_weight > -np.inf, prior.log_density(state.theta), -np.inf)

    with mock.patch.object(rounds, "weigh", wrong):
        yield


def report(label, seeds, model, **options):
    runs = [omc_mpi.calibrate(model, seed=seed, quiet=True, **options) for seed in range(seeds)]
    figures = [each for run in runs for each in run.parameters.values()]
    markdown.row(
        label,
        options["datasets"],
        f"{sum(not run.calibrated for run in runs)} of {seeds}",
        *(f"{np.mean([each['coverage'][level] for each in figures]):.1%}" for level in ("0.5", "0.9")),
        "; ".join(sorted({each["verdict"] for each in figures})),
        f"{sum(run.simulations for run in runs):,}",
    )


def power(datasets, repeats=2000):
    """Of the test alone, on the ranks of a normal posterior with a known fault."""
    errors = np.random.default_rng(0).normal(size=(repeats, datasets))
    posteriors = [(0, 1), (0, 0.8), (0, 1.25), (0.3, 1)]
    shares = [np.mean([bool(faults(ndtr(row), 1)) for row in (errors - mean) / sd]) for mean, sd in posteriors]
    markdown.row(datasets, *(f"{share:.1%}" for share in shares))


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.validation.faults", description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--datasets", type=int, default=50, help="for each seed of the right inferences")
    arguments = parser.parse_args()
    seeds, small = arguments.seeds, {"particles": 300, "datasets": arguments.datasets}
    markdown.header("data sets", "right", "sd × 0.8", "sd × 1.25", "shifted by 0.3 sd")
    for datasets in (50, 200, 1000):
        power(datasets)
    markdown.header("inference", "data sets", "not calibrated", "in 50%", "in 90%", "verdicts", "simulations")
    with without_jacobian():
        report("`omc` with no Jacobian, `exponential`", 1, "exponential", method="omc", particles=300, datasets=200)
    report("`omc`, 30 raw readings", 1, READINGS, method="omc", particles=100, datasets=50)
    report("`omc`, `exponential`", seeds, "exponential", method="omc", epsilon=0.01, **small)
    report("`exact`, `linked-normal`", 1, "linked-normal", method="exact", **small)


if __name__ == "__main__":
    main()
