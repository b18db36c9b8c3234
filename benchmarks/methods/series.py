"""Series with a hidden state, rewritten as vectorised `Steps`.

    python -m benchmarks.methods.series FOLDER [NAME ...] [--seeds ...]

FOLDER, and the rule for a pass, are those of benchmarks/methods/hard.py. The data and priors come from its models.
"""

from pathlib import Path

import numpy as np
from scipy import stats

from benchmarks.methods import hard
from benchmarks.methods.hard import Goal, Problem
from benchmarks.support import series
from omc_mpi import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.weights import log_mean
from omc_mpi.results.agreement import Reference
from omc_mpi.runtime.job import resolve_model

GOALS = {
    **dict.fromkeys(("nile", "hidden_markov", "returns"), Goal(ess=500, budget=1_000_000)),
    **dict.fromkeys(("ricker_counts", "measles"), Goal(ess=500, budget=2_000_000)),
}
EVIDENCE_DRAWS = 50_000


def load(folder: Path, name: str) -> Problem:
    model = resolve_model(hard.source_of(folder, name))
    model.simulate = getattr(series, name)(len(model.observed))
    if name != "hidden_markov":
        return hard.load(folder, name)._replace(model=model)
    draws = np.loadtxt(folder / "posteriordb/hmm/draws.csv", delimiter=",", skiprows=1)
    return Problem(model, Reference.from_draws(draws), _markov_evidence(model, draws))


def _markov_evidence(model: Model, draws: Array) -> float:
    """By importance sampling around the reference, with the forward algorithm's likelihood."""
    proposal = stats.multivariate_t(draws.mean(axis=0), np.cov(draws.T), df=5, seed=0)
    theta = proposal.rvs(EVIDENCE_DRAWS)
    theta = theta[model.prior.contains(theta)]
    log_weights = model.prior.log_density(theta) - proposal.logpdf(theta)
    first = np.full(len(theta), 0.5)  # The chance of the first state.
    for reading in model.observed:
        joint = np.column_stack([first, 1 - first]) * stats.norm.pdf(reading, theta[:, 2:])
        log_weights += np.log(joint.sum(axis=1))
        first = (joint * theta[:, :2]).sum(axis=1) / joint.sum(axis=1)
    return log_mean(log_weights, EVIDENCE_DRAWS)


if __name__ == "__main__":
    hard.main(__doc__, GOALS, seeds=3, load=load)
