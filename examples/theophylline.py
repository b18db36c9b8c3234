"""How fast do twelve people absorb and clear a drug? Each has three hidden values, which are given back.

    mpirun -n 4 python run_omc.py --model examples/theophylline.py --budget 100000
    omc-mpi plot theophylline.nc --kind forest

Each subject took one dose of theophylline by mouth, in mg/kg, and gave ten later samples of serum, in mg/L. The data
are from a study by Robert Upton, as reported by Boeckmann, Sheiner and Beal (1994).
"""

from pathlib import Path

import numpy as np

import omc_mpi
from omc_mpi.priors import LogNormal

SUBJECTS = 12
COLUMNS = np.loadtxt(Path(__file__).with_suffix(".csv"), delimiter=",", skiprows=1).T
_, DOSE, HOURS, CONCENTRATION = COLUMNS.reshape(4, SUBJECTS, -1)


def expected_concentration(absorption, volume, clearance):
    """The body as one compartment, with a row for each subject. The drug enters and leaves at first-order rates."""
    rate_in = absorption[:, None]
    rate_out = (clearance / volume)[:, None]
    share_in_body = rate_in / (rate_in - rate_out) * (np.exp(-rate_out * HOURS) - np.exp(-rate_in * HOURS))
    return DOSE * share_in_body / volume[:, None]


def simulate(theta, rng):
    absorption = rng.lognormal(np.log(theta["typical_absorption"]), theta["absorption_spread"], SUBJECTS)
    volume = rng.lognormal(np.log(theta["typical_volume"]), theta["volume_spread"], SUBJECTS)
    clearance = rng.lognormal(np.log(theta["typical_clearance"]), theta["clearance_spread"], SUBJECTS)
    concentration = rng.normal(expected_concentration(absorption, volume, clearance), theta["noise"])
    return {"concentration": concentration, "absorption": absorption, "volume": volume, "clearance": clearance}


def derived(theta):
    return {"half_life": np.log(2) * theta["typical_volume"] / theta["typical_clearance"]}  # In hours.


model = omc_mpi.Model(
    simulate,
    priors={
        "typical_absorption": LogNormal(median=1.65, log_sd=0.5),  # Per hour.
        "typical_volume": LogNormal(median=0.5, log_sd=0.5),  # L/kg.
        "typical_clearance": LogNormal(median=0.04, log_sd=0.5),  # L/kg per hour.
        "absorption_spread": LogNormal(median=0.3, log_sd=0.7),  # The sd of the log among subjects, like the next two.
        "volume_spread": LogNormal(median=0.3, log_sd=0.7),
        "clearance_spread": LogNormal(median=0.3, log_sd=0.7),
        "noise": LogNormal(median=1, log_sd=1),  # mg/L.
    },
    observed={"concentration": CONCENTRATION},
    named=True,
    keep=["absorption", "volume", "clearance"],
    derived=derived,
)
