"""What a run and a check say of the model itself, whatever the method."""

from collections.abc import Iterator

from omc_mpi.model.model import Model, NamedSimulator
from omc_mpi.results import findings
from omc_mpi.simulation.checks.preflight import Preflight

GUESSED_NOISE = 0.1  # Of the data's spread. It only centres a wide prior.


def remarks(model: Model, checks: Preflight) -> Iterator[findings.Finding]:
    observation, raw = model._observation, model._observation.summaries
    if raw and len(raw.gaps):
        kind = findings.RAW_GAPS_DROPPED if raw.drops_gaps else findings.RAW_GAPS
        yield kind(gaps=len(raw.gaps), size=raw.size)
    if len(observation.gaps):
        yield findings.GAPS(gaps=len(observation.gaps), size=observation.size)
    if raw and raw.size and checks.raw_size and checks.raw_size != raw.size:
        yield findings.OTHER_RAW_SIZE(simulated=checks.raw_size, observed=raw.size)
    if checks.noiseless:
        yield findings.NO_NOISE()


def lack_of_noise(model: Model) -> findings.Finding:
    """Why a model with more statistics than parameters needs noise, with the line to add."""
    statistics = len(model.observed)
    size = GUESSED_NOISE * (model.observed.std() or 1.0)
    if isinstance(model.simulate, NamedSimulator):
        how = findings.NOISE_FROM_SEED()
    elif model.u_dim:
        how = findings.NOISE_FROM_U(statistics=statistics, size=size)
    else:
        how = findings.NOISE_FROM_RNG(size=size)
    return findings.NOISELESS(parameters=model.prior.dim, statistics=statistics, how=how)
