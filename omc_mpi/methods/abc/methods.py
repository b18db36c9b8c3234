"""The four samplers."""

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.inference.stages import Driver
from omc_mpi.methods.abc.proposals import FittedNormal, adaptive_kernels, population_kernels
from omc_mpi.methods.abc.sampler import Sampler
from omc_mpi.methods.abc.schedule import Population
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Plan


class Rejection(Sampler):
    """Draws from the prior. A particle that is already within the next ε stays, so rounds cost nothing extra."""

    def fit(self, population: Population) -> None:
        return None


class Importance(Sampler):
    """Draws from the model's proposal; without one, from the prior and then from a fit to the round before."""

    def conduct(self, driver: Driver) -> None:
        model = self.setup.model
        _refuse_another_proposal(driver, model.proposal)
        if model.proposal is not None:
            _warn_if_narrower(driver, model.proposal, model.prior)
        elif len(self.setup.settings.epsilon or ()) == 1:
            driver.note("With one ε and no proposal in the model, this is rejection. Earlier rounds would fit one.")
        super().conduct(driver)

    def first_proposal(self) -> Plan:
        return {"proposal": "prior" if self.setup.model.proposal is None else "model"}

    def fit(self, population: Population) -> Plan | None:
        model = self.setup.model
        return FittedNormal.fit(population.theta, population.weights, model.prior) if model.proposal is None else None


class Smc(Sampler):
    """Population Monte Carlo (Beaumont et al. 2009)."""

    default_cap = 1000

    def conduct(self, driver: Driver) -> None:
        if len(self.setup.settings.epsilon or ()) == 1:
            driver.note("With one ε this is rejection. Give falling ones, or --epsilon auto.")
        super().conduct(driver)

    def fit(self, population: Population) -> Plan:
        return population_kernels(population.theta, population.weights, self.setup.model.prior)


class AdaptiveWeightSmc(Smc):
    """SMC with adaptive weights (Bonassi and West 2015)."""

    keeps_residuals = True

    def fit(self, population: Population) -> Plan:
        assert population.residual is not None
        return adaptive_kernels(population.theta, population.weights, population.residual, self.setup.model.prior)


def _refuse_another_proposal(driver: Driver, proposal: Prior | None) -> None:
    deciles = np.zeros(0) if proposal is None else proposal.quantiles(np.arange(1, 10) / 10)
    saved = driver.remember("proposal", {"deciles": deciles})["deciles"]
    if saved.shape != deciles.shape or not np.allclose(saved, deciles, rtol=1e-9, atol=0):
        raise InputError(
            "The output belongs to a different run. Changed: the model's proposal. "
            "Choose another --output, or start afresh with --overwrite."
        )


def _warn_if_narrower(driver: Driver, proposal: Prior, prior: Prior) -> None:
    for column in np.flatnonzero((proposal.lower > prior.lower) | (proposal.upper < prior.upper)):
        driver.warn(
            f"The proposal draws {prior.names[column]} only from {proposal.lower[column]:g} to "
            f"{proposal.upper[column]:g}, so the posterior is cut off there. Widen it to the prior's support."
        )
