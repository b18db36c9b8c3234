"""What the first few u-vectors teach the rest: where to start, which ε to take, and whether to persist."""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference import prediction, tolerance
from omc_mpi.inference.noise import Noise
from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.inference.starts import Starts
from omc_mpi.methods.omc.roots import Roots, Sightings
from omc_mpi.methods.omc.rounds import OmcRound
from omc_mpi.methods.omc.survey import RootSurvey
from omc_mpi.numerics.arrays import Array
from omc_mpi.optimizers import make_optimizer
from omc_mpi.optimizers.base import Goal
from omc_mpi.results import findings
from omc_mpi.results.status import Status

PILOT_SIZE, BUDGET_STEPS = 256, 25  # u-vectors; but no more than a budget has so many steps for.
PAYS, PAYS_IF_ROUGH = 0.01, 0.05
"""Second attempts go on if they add this share to the pilot's accepted u-vectors. A rough simulator's posterior
is approximate anyway, and its many stalls make them costly."""
DWARFING = 100  # Where the noise is so many times that at the roots, the likelihood is too thin to matter.
PROVISIONAL_MARGIN, PROVISIONAL_SHARE = 10, 0.2  # An ε that lets in all roots seen, or else this share of the ends.


@dataclass(frozen=True)
class PilotDesign:
    size: int
    tolerance: float


def prepare(setup: Setup, driver: Driver) -> tuple[OmcRound, list[float]]:
    """The plan that the rounds share, and their tolerances."""
    settings, dim, statistics = setup.settings, setup.model.prior.dim, len(setup.model.observed)
    starts, ends, rough = Starts.spread(settings.starts or 1, dim, statistics), [], False
    if settings.starts and settings.epsilon:
        return OmcRound("", starts, Goal(0.0, bending=True), scouting=True), list(settings.epsilon)

    size = min(PILOT_SIZE, settings.particles)
    size = size if driver.remaining is None else max(1, min(size, driver.remaining // (BUDGET_STEPS * (dim + 1))))
    # Minima found to the full serve any ε, and so any later extension of the run.
    to_minimum = make_optimizer(settings.optimizer).converges or not settings.epsilon
    design = driver.remember("design", PilotDesign(size, 0.0 if to_minimum else min(settings.epsilon or ())))
    if not settings.starts:
        survey = RootSurvey(setup, driver, design.size, design.tolerance)
        starts, ends, rough = survey.find_starts(), [survey.ends], survey.rough
    goal = Goal(
        design.tolerance, enough=min(settings.epsilon or [_provisional_epsilon(ends)]), rough=rough, bending=True
    )
    restart = dim >= statistics and not settings.starts and len(starts) == 1
    plan = OmcRound("pilot", starts, goal, restart, scouting=True)
    pilot = driver.run(
        Stage("pilot", plan, design.size, epsilon=goal.enough or None, draft=True, typical_cost=plan.typical_cost)
    )

    rounds = list(settings.epsilon or _choose_rounds(setup, driver, pilot.rows))
    report_if_flat(driver, [pilot.rows, *ends], rounds[-1])
    return _learn(setup, pilot.plan, pilot.rows, rounds[-1]), rounds


def report_if_flat(driver: Driver, sightings: list[Sightings], epsilon: float) -> None:
    """A flat region matters if the simulator's noise there can carry it to the data."""
    seen, solved = min(sightings, key=lambda each: each.flat.min()), sightings[0]
    flat = seen.flat.min()
    if flat <= epsilon or (
        flat < np.inf
        and flat <= Noise.at(driver, _at_least(seen.flat, seen.flat_theta), "flat").radius
        and flat <= DWARFING * Noise.at(driver, _at_least(solved.distance, solved.position), "steep").radius
    ):
        driver.report(findings.FLAT(distance=flat))


def _at_least(distance: Array, theta: Array) -> Array:
    return theta[np.unravel_index(distance.argmin(), distance.shape)]


def _provisional_epsilon(surveyed: list) -> float:
    """The tolerance at which the pilot is read if the run stops there; 0 if none is known."""
    for ends in surveyed:
        if len(arrived := ends.distance[ends.ending == int(Status.ACCEPTED)]):
            return max(PROVISIONAL_MARGIN * float(arrived.max()), tolerance.ROUNDING)
        if len(finite := ends.distance[np.isfinite(ends.distance)]):
            return float(np.quantile(finite, PROVISIONAL_SHARE))
    return 0.0


def _choose_rounds(setup: Setup, driver: Driver, pilot: Roots) -> list[float]:
    model, noise = setup.model, Noise.at(driver, _at_least(pilot.distance, pilot.position))
    ladder = tolerance.ladder(model, pilot.distance.min(axis=1), noise)
    tolerance.judge(driver, noise, ladder[-1], corrected=len(model.observed) == model.prior.dim)
    *rungs, last = driver.remember("epsilon", ladder if setup.settings.anytime else ladder[-1:])
    driver.report((findings.CHOSE_LADDER if rungs else findings.CHOSE_EPSILON)(epsilon=last, rungs=rungs))
    return [*rungs, last]


def _learn(setup: Setup, plan: OmcRound, pilot: Sightings, epsilon: float) -> OmcRound:
    prior, starts = setup.model.prior, plan.starts
    within = (pilot.distance <= epsilon) & np.isfinite(pilot.log_volume) & prior.contains(pilot.theta)
    aided = np.isfinite(pilot.unaided) & (pilot.unaided > epsilon)
    accepted, unaided = np.count_nonzero(within.any(axis=1)), np.count_nonzero((within & ~aided).any(axis=1))
    pays = bool(accepted - unaided > (PAYS_IF_ROUGH if plan.goal.rough else PAYS) * unaided)
    if starts.anchored.all() and len(starts) == 1 and setup.model.u_dim:
        ended = np.isin(pilot.ending[:, 0], (Status.ACCEPTED, Status.UNREACHABLE))
        solved = np.flatnonzero(ended & prior.contains(pilot.theta[:, 0]))
        starts = replace(starts, predictor=prediction.fit(setup.points.at(solved), pilot.theta[solved, 0], prior))
    goal = replace(plan.goal, near=bool(starts.anchored.all()), persist=pays)
    return OmcRound("", starts, goal, plan.restart and pays, piloted=Roots.of(pilot))
