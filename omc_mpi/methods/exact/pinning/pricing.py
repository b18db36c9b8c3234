"""What a likelihood costs, before a round is spent on finding that out."""

import numpy as np

from omc_mpi.inference.stages import Driver, Setup
from omc_mpi.inference.verdicts import Judged, Verdict
from omc_mpi.methods.exact.pinning.target import PinnedTarget
from omc_mpi.methods.exact.sampler import AdaptiveSampler, Role
from omc_mpi.results import findings

USUAL_COST = 3  # In simulations.
PRICED_DRAWS = 4
PRICING_SHARE = 0.02  # Of the budget. A first draw that takes more has said enough.
# That a budget must pay for.
FAIR_LIKELIHOODS = 400  # For a pilot and a final round.
LEAST_LIKELIHOODS = 120  # The pilot may yet make them cheaper.


def affordable(
    setup: Setup, driver: Driver, target: PinnedTarget, *, budget: int
) -> Judged[tuple[PinnedTarget, float]]:
    """The target, without its groups if they cost too much and are not needed; and the cost of its likelihood."""
    readings = target.program.readings
    if readings.in_order:
        return target, max(USUAL_COST, readings.cost.max())
    if not target.grouping and readings[readings.pinned].fixed.all():
        return target, USUAL_COST

    label = "price-groups" if target.grouping else "price"
    sampler = AdaptiveSampler(setup, driver, target, label, np.random.default_rng(0), cost=USUAL_COST)
    if sampler.draw(1, Role.TRIAL).spent < PRICING_SHARE * budget:
        sampler.draw(PRICED_DRAWS, Role.TRIAL)
    if target.grouping and readings.pinned.all() and budget < FAIR_LIKELIHOODS * sampler.cost:
        ungrouped = PinnedTarget.of(target.program, groups=None)
        return (yield from affordable(setup, driver, ungrouped, budget=budget))
    if budget < LEAST_LIKELIHOODS * sampler.cost:
        yield Verdict(findings.COSTLY_LIKELIHOOD(cost=sampler.cost), cost_per_ess=np.inf)
    return target, max(USUAL_COST, sampler.cost)
