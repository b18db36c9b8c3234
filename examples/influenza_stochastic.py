"""Influenza in a boarding school, 1978, as a stochastic epidemic: each boy falls ill and recovers by chance.

The data are the boys in bed on each of 14 days, out of 763 (British Medical Journal, 4 March 1978, p. 587). A boy is
infectious, then in bed, then well. The three days after the data are a forecast.
"""

import numpy as np

import omc_mpi
from omc_mpi.priors import LogNormal

BOYS = 763
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4, np.nan, np.nan, np.nan]
STEPS_A_DAY = 4


def start(theta, rng, n):
    return np.full(n, BOYS - 2), np.full(n, 2), np.zeros(n, int)


def step(state, day, theta, rng):
    susceptible, infectious, in_bed = state
    for _ in range(STEPS_A_DAY):
        infected = rng.binomial(susceptible, chance(theta["contact"] * infectious / BOYS))
        to_bed = rng.binomial(infectious, chance(1 / theta["days_infectious"]))
        well = rng.binomial(in_bed, chance(1 / theta["days_in_bed"]))
        susceptible = susceptible - infected
        infectious = infectious + infected - to_bed
        in_bed = in_bed + to_bed - well
    counted = rng.negative_binomial(20, 20 / (20 + in_bed + 0.1))
    return (susceptible, infectious, in_bed), {"counted": counted, "in_bed": in_bed, "infectious": infectious}


def chance(rate):
    return -np.expm1(-rate / STEPS_A_DAY)


model = omc_mpi.Model(
    omc_mpi.Steps(start, step, times=range(1, len(IN_BED) + 1), vectorized=True),
    priors={"contact": LogNormal(2, 0.5), "days_infectious": LogNormal(1, 0.5), "days_in_bed": LogNormal(2, 0.5)},
    observed={"counted": IN_BED},
    named=True,
    missing="skip",
    keep=["in_bed", "infectious"],
    derived=lambda theta: {"R0": theta["contact"] * theta["days_infectious"]},
)
