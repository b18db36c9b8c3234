"""`--method synthetic`: rounds that simulate, fit, and draw the next round where the posterior lies.

The fit is a Gaussian mixture of θ and its summaries, conditioned on the data's (Bonassi et al. 2011).
"""

from dataclasses import dataclass

from omc_mpi.errors import InputError
from omc_mpi.inference.stages import Driver, Method
from omc_mpi.inference.verdicts import USEFUL_ESS
from omc_mpi.methods.synthetic import schedule
from omc_mpi.methods.synthetic.rounds import Rounds
from omc_mpi.model.model import Model
from omc_mpi.results import findings
from omc_mpi.settings import Settings

# A fit's time grows with the square of each.
MOST_FITTED_PARAMETERS = 50
MOST_FITTED_STATISTICS = 1000


@dataclass
class Synthetic(Method):
    has_switches: bool = False  # Whether a parameter is an indicator, or probes saw an event make other draws.

    revision = 2

    @staticmethod
    def check(model: Model, settings: Settings) -> None:
        if model.prior.dim > MOST_FITTED_PARAMETERS:
            raise InputError(findings.TOO_MANY_TO_FIT(parameters=model.prior.dim, most=MOST_FITTED_PARAMETERS))
        if len(model.observed) > MOST_FITTED_STATISTICS:
            raise InputError(
                findings.TOO_LARGE_TO_FIT(parameters=MOST_FITTED_PARAMETERS, statistics=MOST_FITTED_STATISTICS)
            )

    def conduct(self, driver: Driver) -> None:
        model = self.setup.model
        if self.setup.settings.epsilon and not model.epsilon:
            driver.report(findings.NO_EPSILON_TO_SET())
        rounds = Rounds(self.setup, driver)
        try:
            rounds.run()
        finally:  # A run that is cut short needs its warnings too.
            if rounds.shown:
                for finding in rounds.shown.warnings(model, schedule.most_simulations(model)):
                    driver.report(finding)
                if self.has_switches and rounds.shown.worth < USEFUL_ESS:
                    driver.report(findings.SMOOTHS_OVER_SWITCHES(ess=USEFUL_ESS))
