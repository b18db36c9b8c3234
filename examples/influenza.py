"""Influenza in a boarding school, 1978: an SIR epidemic, counted with negative-binomial noise.

The data are the boys in bed on each of 14 days, out of 763 (British Medical Journal, 4 March 1978, p. 587).
The model and priors follow Grinsztajn et al. (2021).
"""

from scipy.integrate import odeint

import omc_mpi
from omc_mpi.priors import Gamma, Normal

BOYS = 763
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def slopes(state, day, contact, recovery):
    susceptible, infected = state
    new_cases = contact * susceptible * infected / BOYS
    return [-new_cases, new_cases - recovery * infected]


def simulate(theta, rng):
    contact, recovery, overdispersion = theta
    infected = odeint(slopes, [BOYS - 1, 1], range(15), args=(contact, recovery))[1:, 1].clip(1e-9)
    return rng.negative_binomial(1 / overdispersion, 1 / (1 + overdispersion * infected))


priors = {"contact": Normal(2, 1, lower=0), "recovery": Normal(0.4, 0.5, lower=0), "overdispersion": Gamma(1, 5)}
model = omc_mpi.Model(simulate, priors, observed=IN_BED)
