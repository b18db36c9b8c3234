"""The four samplers."""

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.inference.mixture import Normals
from omc_mpi.inference.stages import Driver
from omc_mpi.methods.abc.proposals import Parents, adaptive_kernels, fitted_normal, population_kernels
from omc_mpi.methods.abc.sampler import AbcSampler
from omc_mpi.methods.abc.schedule import Population
from omc_mpi.results import findings

DECILES = np.arange(1, 10) / 10


class Rejection(AbcSampler):
    """Draws from the prior (Pritchard et al. 1999). A particle within the next ε stays, so rounds cost no more."""


class Importance(AbcSampler):
    """Draws from the model's proposal; without one, from the prior and then from a fit to the round before."""

    own_proposal = True

    def conduct(self, driver: Driver) -> None:
        prior = self.setup.model.prior
        proposal = self.setup.model.proposal
        deciles = np.zeros(0) if proposal is None else proposal.quantiles(DECILES)
        saved = driver.remember("proposal", deciles)
        if saved.shape != deciles.shape or not np.allclose(saved, deciles, rtol=1e-9, atol=0):
            raise InputError(findings.OTHER_PROPOSAL())
        if proposal is not None:
            for at in np.flatnonzero((proposal.lower > prior.lower) | (proposal.upper < prior.upper)):
                lower = proposal.lower[at]
                upper = proposal.upper[at]
                driver.report(findings.NARROW_PROPOSAL(name=prior.names[at], lower=lower, upper=upper))
        elif len(self.setup.settings.epsilon or ()) == 1:
            driver.report(findings.NO_PROPOSAL())
        super().conduct(driver)

    def fit(self, population: Population) -> Normals | None:
        model = self.setup.model
        return fitted_normal(population.theta, population.weights, model.prior) if model.proposal is None else None


class Smc(AbcSampler):
    """Population Monte Carlo (Beaumont et al. 2009)."""

    default_cap = 1000

    def conduct(self, driver: Driver) -> None:
        if len(self.setup.settings.epsilon or ()) == 1:
            driver.report(findings.ONE_EPSILON())
        super().conduct(driver)

    def fit(self, population: Population) -> Parents:
        return population_kernels(population.theta, population.weights, self.setup.model.prior)


class AdaptiveWeightSmc(Smc):
    """SMC with adaptive weights (Bonassi and West 2015)."""

    def fit(self, population: Population) -> Parents:
        return adaptive_kernels(population.theta, population.weights, population.residual, self.setup.model.prior)
