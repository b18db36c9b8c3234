"""When did the rate of disasters in British coal mines fall? A change point in yearly counts, 1851 to 1961.

The dates of the disasters are from Jarrett (1979), Biometrika 66, 191-193. The yearly counts are those of PyMC's
tutorial, in which two years are left out as if their records were lost.

`model` fits every year's count. `by_period` fits three totals, which is few enough for an ABC sampler:

omc-mpi run --model examples/coal_mines.py:by_period --method smc --particles 300 --epsilon 40,20,8
"""

from pathlib import Path

import numpy as np
from scipy import stats

import omc_mpi

YEARS, COUNTS = np.genfromtxt(Path(__file__).with_suffix(".csv"), delimiter=",", skip_header=1, unpack=True)
PRIORS = {"change": stats.randint(1852, 1962), "rate": stats.expon(scale=[2, 2])}
PERIODS = np.array([1880, 1900])


def simulate(p, rng):
    rates = np.where(p["change"] > YEARS, p["rate"][0], p["rate"][1])
    return {"disasters": rng.poisson(rates)}


def totals(data):
    return np.array([np.nansum(period) for period in np.split(data["disasters"], PERIODS - 1851)])


model = omc_mpi.Model(simulate, PRIORS, {"disasters": COUNTS}, named=True, missing="skip")
by_period = omc_mpi.Model(simulate, PRIORS, {"disasters": COUNTS}, named=True, missing="skip", summarize=totals)
