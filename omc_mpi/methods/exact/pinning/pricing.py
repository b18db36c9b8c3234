"""What a likelihood costs, before a round is spent on finding that out."""

from dataclasses import replace

import numpy as np

from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.inference.verdicts import Judged, Verdict
from omc_mpi.methods.exact.pinning.groups.finding import MANY_DRAWS
from omc_mpi.methods.exact.pinning.groups.partition import Groups
from omc_mpi.methods.exact.pinning.program import Program
from omc_mpi.methods.exact.pinning.target import PinnedTarget
from omc_mpi.methods.exact.sampler import AdaptiveSampler, Role
from omc_mpi.methods.exact.target import Proposed
from omc_mpi.numerics.streams import Stream
from omc_mpi.numerics.weights import effective_size, normalise
from omc_mpi.results import findings

USUAL_COST = 3  # In simulations.
PRICED_DRAWS = 4
PRICING_SHARE = 0.02  # Of the budget. A first draw that takes more has said enough.
# That a budget must pay for.
FAIR_LIKELIHOODS = 400  # For a pilot and a final round.
LEAST_LIKELIHOODS = 120  # The pilot may yet make them cheaper.
# At one θ, with the switches drawn from their prior.
FLIPPED_DRAWS = 16
LEAST_FLIPPED_ESS = 3


def affordable(
    setup: Setup, driver: Driver, target: PinnedTarget, *, budget: int
) -> Judged[tuple[PinnedTarget, float]]:
    """The target, without its groups if they cost too much and are not needed; and the cost of its likelihood."""
    readings = target.program.readings
    if readings.in_order:
        return target, max(USUAL_COST, readings.cost.max())
    pins = readings.pins
    if not target.grouping and (pins.fixed.all() or pins.take_three_simulations):
        return target, USUAL_COST

    groups = target.grouping.groups if target.grouping else None
    label = "price" if groups is None else "price-groups" if len(groups.smooth) else "price-steps"
    sampler = AdaptiveSampler(setup, driver, target, label, np.random.default_rng(0), cost=USUAL_COST)
    if sampler.draw(1, Role.TRIAL).spent < PRICING_SHARE * budget:
        sampler.draw(PRICED_DRAWS, Role.TRIAL)
    if groups is not None and budget < FAIR_LIKELIHOODS * sampler.cost:
        simpler = _simpler(setup, driver, target.program, groups, likelihoods=budget / sampler.cost)
        if simpler is not None:
            return (yield from affordable(setup, driver, simpler, budget=budget))
    if budget < LEAST_LIKELIHOODS * sampler.cost:
        yield Verdict(findings.COSTLY_LIKELIHOOD(cost=sampler.cost), cost_per_ess=np.inf)
    return target, max(USUAL_COST, sampler.cost)


def _simpler(
    setup: Setup, driver: Driver, program: Program, groups: Groups, *, likelihoods: float
) -> PinnedTarget | None:
    """With fewer draws in groups, for a budget that pays for only so many `likelihoods` with them all."""
    # The search for steps at each try of the effects is what costs most.
    if len(groups.steps) and 0 < groups.smooth.used.sum() < MANY_DRAWS:
        return PinnedTarget.of(program, groups.without_smooth())
    if not program.readings.pinned.all():
        return None
    ungrouped = PinnedTarget.of(program, groups=None)
    needs_its_steps = (
        not len(groups.smooth) and likelihoods >= LEAST_LIKELIHOODS and _flips_are_common(setup, driver, ungrouped)
    )
    return None if needs_its_steps else ungrouped


def _flips_are_common(setup: Setup, driver: Driver, ungrouped: PinnedTarget) -> bool:
    """A proposal can learn which few switches are out of their usual state, but not the states of all."""
    name = "price-switches"
    latent = Stream(setup.settings.seed, name).normal(np.arange(FLIPPED_DRAWS), len(ungrouped.latent))
    points = np.pad(latent, ((0, 0), (setup.model.prior.dim, 0)))
    carried = Proposed(points, log_proposal=ungrouped.log_prior(points))
    plan = replace(ungrouped, label=name)
    rows = driver.run(Stage(name, plan, len(points), carried, typical_cost=USUAL_COST, transform=plan.transform)).rows
    return not effective_size(normalise(rows.point_log_weights)) >= LEAST_FLIPPED_ESS
