"""Trying the methods in the order that the survey gives, until one ends with no verdict against it."""

from dataclasses import replace

from omc_mpi.errors import InputError
from omc_mpi.inference.stages import Driver, Method, Setup
from omc_mpi.inference.transforms import ScopedDriver
from omc_mpi.methods.auto.choice import Suitability
from omc_mpi.methods.auto.handover import Attempt, Overtaken, Race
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
        self._has_switches = _has_an_indicator(self.setup.model.prior)
        slow = None
        for name, reason in suitability.ranked_methods():
            setup, own_driver = hand_to(name, self.setup, driver)
            driver.report(findings.CHOSE_METHOD(method=name, reason=reason))
            if name == "synthetic":  # The last resort.
                return self._race(setup, own_driver, *slow) if slow else self._fit(setup, own_driver)
            candidate = Omc(setup) if name == "omc" else Exact(setup, suitability.inspector)
            attempt = Attempt(candidate, own_driver, suitability)
            objection = attempt.first_objection()
            if objection is None:
                return None
            self._give_up(driver, name, objection.finding)
            slow = None if objection.cost_per_ess is None else (attempt, objection.cost_per_ess)

    def _race(self, setup: Setup, driver: Driver, slow: Attempt, cost_per_ess: float) -> None:
        """`synthetic`, unless it refuses the model or proves slower than the method before it."""
        setback = _refusal_to_fit(setup)
        if setback is None:
            try:
                return self._fit(setup, Race(setup, driver, cost_per_ess=cost_per_ess).watched)
            except Overtaken as overtaken:
                setback = overtaken.args[0]
        self._give_up(driver, "synthetic", setback)
        driver.report(findings.WENT_BACK(method=slow.name))
        objection = slow.go_on()
        if objection is not None:
            self._give_up(driver, slow.name, objection.finding)
            driver.turn_to("synthetic")
            self._fit(setup, ScopedDriver(driver, prefix="again."))

    def _fit(self, setup: Setup, driver: Driver) -> None:
        Synthetic.check(setup.model, setup.settings)
        Synthetic(setup, self._has_switches).conduct(driver)

    def _give_up(self, driver: Driver, name: str, cause: Finding) -> None:
        self._has_switches |= cause.kind in SIGNS_OF_A_SWITCH
        driver.report(findings.GAVE_UP(method=name, cause=replace(cause, kind=replace(cause.kind, cure=""))))


def hand_to(name: str, setup: Setup, driver: Driver) -> tuple[Setup, Driver]:
    """Make the run this method's. Its stages get names of their own."""
    driver.turn_to(name)
    return replace(setup, settings=replace(setup.settings, method=name)), ScopedDriver(driver, prefix=f"{name}.")


def _refusal_to_fit(setup: Setup) -> Finding | None:
    try:
        Synthetic.check(setup.model, setup.settings)
    except InputError as refusal:
        finding: Finding = refusal.args[0]
        return finding
    return None


def _has_an_indicator(prior: Prior) -> bool:
    """A discrete parameter has a range of one for each of its values."""
    return bool((prior.discrete & (prior.upper - prior.lower <= 2)).any())
