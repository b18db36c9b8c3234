"""A model with a known posterior, and tables of it."""

import numpy as np
from scipy import special, stats

from omc_mpi import Model
from omc_mpi.priors import Normal
from omc_mpi.results.agreement import Reference, disagreement

PRIORS = {"a": Normal(0, 1), "b": Normal(1, 2)}
OBSERVED = {"x": 0.5, "y": 2.0}
NOISE = 0.5


def simulate(theta, u):
    readings = theta + NOISE * special.ndtri(u)
    return {"x": readings[:, 0], "y": readings[:, 1]}


def make(simulator=simulate, priors=PRIORS, observed=OBSERVED, **options):
    return Model(simulator, priors, observed, 2, vectorized=True, **options)


model = make()


def columns(count=2000, seed=0):
    """As a user's own program would draw them."""
    rng = np.random.default_rng(seed)
    a, b = rng.normal([0, 1], [1, 2], (count, 2)).T
    return {"a": a, "b": b, "x": rng.normal(a, NOISE), "y": rng.normal(b, NOISE)}


def write(path, table, separator=","):
    np.savetxt(path, np.column_stack(list(table.values())), "%.6g", separator, header=separator.join(table))
    return path


def assert_right(posterior, least_ess=50):
    variances = 1 / (1 / np.array([1, 4]) + NOISE**-2)
    means = variances * (np.array([0, 1 / 4]) + np.array(list(OBSERVED.values())) / NOISE**2)
    reference = Reference([stats.norm(mean, sd).cdf for mean, sd in zip(means, np.sqrt(variances), strict=True)])
    assert posterior.ess > least_ess and disagreement(posterior, reference) < 1
