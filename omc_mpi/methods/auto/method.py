"""Trying the methods in the order that the survey gives, until one ends with no verdict against it."""

from dataclasses import replace

from omc_mpi.errors import InputError, NoWeight
from omc_mpi.inference.stages import Driver, Method, Setup
from omc_mpi.inference.transforms import ScopedDriver
from omc_mpi.inference.verdicts import Candidate
from omc_mpi.methods.auto.choice import Suitability
from omc_mpi.methods.exact.method import Exact
from omc_mpi.methods.omc.method import Omc
from omc_mpi.methods.synthetic.method import Synthetic
from omc_mpi.model.priors.prior import Prior
from omc_mpi.results import findings
from omc_mpi.results.findings import Finding

SIGNS_OF_A_SWITCH = (findings.OTHER_DRAWS, findings.OUT_OF_ORDER, findings.DRAWS_VARY)


class Auto(Method):
    revision = 1 + Omc.revision + Exact.revision + Synthetic.revision  # Raise the 1 if the choice changes.

    def conduct(self, driver: Driver) -> None:
        suitability = Suitability(self.setup, driver)
        has_switches = _has_an_indicator(self.setup.model.prior)
        for name, reason in suitability.ranked_methods():
            setup, own_driver = hand_to(name, self.setup, driver)
            driver.report(findings.CHOSE_METHOD(method=name, reason=reason))
            if name == "synthetic":  # The last resort.
                Synthetic.check(setup.model, setup.settings)
                return Synthetic(setup, has_switches).conduct(own_driver)
            candidate = Omc(setup) if name == "omc" else Exact(setup, suitability.inspector)
            objection = _first_objection(candidate, own_driver, suitability)
            if objection is None:
                return None
            has_switches |= objection.kind in SIGNS_OF_A_SWITCH
            without_cure = replace(objection, kind=replace(objection.kind, cure=""))
            driver.report(findings.GAVE_UP(method=name, cause=without_cure))


def hand_to(name: str, setup: Setup, driver: Driver) -> tuple[Setup, Driver]:
    """Make the run this method's. Its stages get names of their own."""
    driver.turn_to(name)
    return replace(setup, settings=replace(setup.settings, method=name)), ScopedDriver(driver, prefix=f"{name}.")


def _has_an_indicator(prior: Prior) -> bool:
    """A discrete parameter has a range of one for each of its values."""
    return bool((prior.discrete & (prior.upper - prior.lower <= 2)).any())


def _first_objection(candidate: Candidate, driver: Driver, suitability: Suitability) -> Finding | None:
    """Run the method up to its first verdict or refusal. `None` if it has given the posterior."""
    try:
        candidate.check(candidate.setup.model, candidate.setup.settings)
        for verdict in candidate.attempt(driver, suitability.draws):
            if not verdict.mild or suitability.can_pin():
                return verdict.finding
    except (NoWeight, InputError) as refusal:
        if isinstance(refusal.args[0], Finding):
            return refusal.args[0]
        raise
    return None
