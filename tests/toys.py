"""One small problem with a known answer, which the tests dress up in many ways."""

import numpy as np
from scipy import stats

import omc_mpi
from omc_mpi.priors import Gamma
from omc_mpi.results.agreement import Reference, disagreement

RATE_POSTERIOR = Reference([stats.gamma(3, scale=1 / 21).cdf])


def mean_wait(theta, u):
    return [-np.log1p(-u).sum() / 2 / theta[0]]


def rate_model(simulate=mean_wait, **keywords):
    """The `exponential` problem."""
    return omc_mpi.Model(simulate, **{"priors": {"rate": Gamma(1)}, "observed": [10.0], "u_dim": 2} | keywords)


def run(model, particles=400, epsilon=0.01, **options):
    return omc_mpi.sample(model, particles=particles, epsilon=epsilon, quiet=True, **options)


def assert_agrees(posterior, reference, least_ess=100):
    assert posterior.ess > least_ess
    assert disagreement(posterior, reference) < 1


def digits(value, count=6):
    return float(f"{value:.{count}g}")


class Counted:
    def __init__(self, simulate):
        self.simulate, self.calls = simulate, 0

    def __call__(self, theta, u):
        self.calls += 1
        return self.simulate(theta, u)
