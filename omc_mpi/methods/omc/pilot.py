"""What the first few u-vectors teach the rest: where to start, which ε to take, and whether to persist."""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference import prediction, tolerance
from omc_mpi.inference.noise import Noise
from omc_mpi.inference.outlook import tell_if_short
from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.inference.starts import Starts
from omc_mpi.inference.verdicts import Judged
from omc_mpi.methods.omc import judging
from omc_mpi.methods.omc.outliers import Outliers
from omc_mpi.methods.omc.roots import Roots, Sightings
from omc_mpi.methods.omc.rounds import OmcRound, WeighedRoots
from omc_mpi.methods.omc.survey import RootSurvey
from omc_mpi.optimizers import make_optimizer
from omc_mpi.optimizers.base import Goal
from omc_mpi.results import findings
from omc_mpi.results.status import Status

MOST_PILOTED = 256  # u-vectors.
STEPS_PER_PILOTED = 25  # That a budget must have for each of them.
# Second attempts go on if they add this share to the pilot's accepted u-vectors.
PAYS = 0.01
PAYS_IF_ROUGH = 0.05  # Its posterior is approximate anyway, and its many stalls make them costly.
# An ε that lets in all roots seen, with this margin; or else this share of the ends.
PROVISIONAL_MARGIN = 10
PROVISIONAL_SHARE = 0.2


@dataclass(frozen=True)
class PilotDesign:
    size: int
    tolerance: float


def prepare(setup: Setup, driver: Driver) -> Judged[tuple[OmcRound, list[float]]]:
    """The plan that the rounds share, and their tolerances."""
    settings = setup.settings
    parameters = setup.model.prior.dim
    statistics = len(setup.model.observed)
    starts = Starts.spread(settings.starts or 1, parameters, statistics)
    if settings.starts and settings.epsilon:
        return OmcRound("", starts, Goal(epsilon=0.0, bending=True), scouting=True), list(settings.epsilon)

    design = driver.remember("design", _design(setup, driver.remaining))
    survey = None
    if not settings.starts:
        survey = RootSurvey(setup, driver, pilot_size=design.size, tolerance=design.tolerance)
        starts = yield from survey.find_starts()
    enough = min(settings.epsilon) if settings.epsilon else _provisional_epsilon(survey)
    goal = Goal(design.tolerance, enough=enough, rough=bool(survey and survey.rough), bending=True)
    restart = parameters >= statistics and survey is not None and len(starts) == 1
    plan = OmcRound("pilot", starts, goal, restart=restart, scouting=True)
    pilot = driver.run(
        Stage(plan.label, plan, design.size, epsilon=enough or None, draft=True, typical_cost=plan.typical_cost)
    )
    yield from judging.weights_of_pilot(driver, pilot, settings.particles)

    epsilons = list(settings.epsilon or _choose_epsilons(setup, driver, pilot.rows))
    yield from judging.flat_regions(driver, [pilot.rows, survey.ends] if survey else [pilot.rows], epsilons[-1])
    # Later searches start nearer their roots, but each takes a Jacobian and a step.
    tell_if_short(settings, driver, cost_per_ess=len(starts) * (2 if setup.model.jacobian else parameters + 2))
    return _learn(setup, pilot.plan, pilot.rows, epsilons[-1]), epsilons


def _design(setup: Setup, remaining: int | None) -> PilotDesign:
    settings = setup.settings
    size = min(MOST_PILOTED, settings.particles)
    if remaining is not None:
        affordable = remaining // (STEPS_PER_PILOTED * (setup.model.prior.dim + 1))
        size = max(1, min(size, affordable))
    # Minima found to the full serve any ε, and so any later extension of the run.
    if make_optimizer(settings.optimizer).converges or not settings.epsilon:
        return PilotDesign(size, tolerance=0.0)
    return PilotDesign(size, tolerance=min(settings.epsilon))


def _provisional_epsilon(survey: RootSurvey | None) -> float:
    """The tolerance at which the pilot is read if the run stops there; 0 if none is known."""
    if survey is None:
        return 0.0
    distance = survey.ends.distance
    arrived = distance[survey.ends.ending == int(Status.ACCEPTED)]
    if len(arrived):
        return max(PROVISIONAL_MARGIN * float(arrived.max()), tolerance.LEAST_RELATIVE_EPSILON)
    finite = distance[np.isfinite(distance)]
    return float(np.quantile(finite, PROVISIONAL_SHARE)) if len(finite) else 0.0


def _choose_epsilons(setup: Setup, driver: Driver, pilot: Roots) -> list[float]:
    model = setup.model
    noise = Noise.at(driver, judging.theta_nearest(pilot.distance, pilot.position))
    ladder = tolerance.ladder(model, pilot.distance.min(axis=1), noise)
    tolerance.judge(driver, noise, ladder[-1], corrected=len(model.observed) == model.prior.dim)
    *rungs, last = driver.remember("epsilon", ladder if setup.settings.anytime else ladder[-1:])
    kind = findings.CHOSE_LADDER if rungs else findings.CHOSE_EPSILON
    driver.report(kind(epsilon=last, rungs=rungs))
    return [*rungs, last]


def _learn(setup: Setup, plan: OmcRound, pilot: WeighedRoots, epsilon: float) -> OmcRound:
    prior = setup.model.prior
    starts = plan.starts
    anchored = bool(starts.anchored.all())
    if anchored and len(starts) == 1 and setup.model.u_dim:
        ended = np.isin(pilot.ending[:, 0], (Status.ACCEPTED, Status.UNREACHABLE))
        solved = np.flatnonzero(ended & prior.contains(pilot.theta[:, 0]))
        starts = replace(starts, predictor=prediction.fit(setup.points.at(solved), pilot.theta[solved, 0], prior))
    persist = _second_attempts_pay(setup, pilot, epsilon, rough=plan.goal.rough)
    goal = replace(plan.goal, near=anchored, persist=persist)
    outliers = Outliers.beside(pilot, pilot.log_weight)
    return OmcRound("", starts, goal, restart=plan.restart and persist, piloted=Roots.of(pilot), outliers=outliers)


def _second_attempts_pay(setup: Setup, pilot: Sightings, epsilon: float, *, rough: bool) -> bool:
    within = (pilot.distance <= epsilon) & np.isfinite(pilot.log_volume) & setup.model.prior.contains(pilot.theta)
    aided = np.isfinite(pilot.unaided) & (pilot.unaided > epsilon)
    accepted = np.count_nonzero(within.any(axis=1))
    unaided = np.count_nonzero((within & ~aided).any(axis=1))
    return bool(accepted - unaided > (PAYS_IF_ROUGH if rough else PAYS) * unaided)
