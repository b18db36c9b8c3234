"""How simulations are shared between the contest of charts, the adaptation and the final round.

Whatever depends on --budget or --particles is settled once, so that raising either repeats nothing.
"""

import numpy as np

from omc_mpi.inference.stages import Driver
from omc_mpi.methods.exact.pilot import settle
from omc_mpi.methods.exact.sampler import Sampler
from omc_mpi.settings import MAX_PARTICLES

CONTEST_SIZE = 256
LEAST_SIZE, LEAST_ROUND, MOST_ROUND = 32, 400, 2000
MOST_ROUNDS = 30
GOOD_EFFICIENCY = 0.7


def hold_contest(driver: Driver, samplers: list[Sampler], allowance: float) -> Sampler:
    """Two short rounds in each chart. The one with most ESS per simulation wins, unless it is losing mass."""
    least_cost = 2 * LEAST_SIZE * sum(sampler.cost for sampler in samplers)
    affordable = driver.remaining is None or least_cost < driver.remaining / 2
    if len(samplers) == 1 or not settle(driver, "contest", bool(affordable)):
        return min(samplers, key=lambda sampler: sampler.chart.folded)
    for sampler in samplers:
        for _ in range(2):
            sampler.run(int(np.clip(allowance / (2 * len(samplers) * sampler.cost), LEAST_SIZE, CONTEST_SIZE)), "trial")
            sampler.adapt()
    latest = [sampler.outcomes[-1] for sampler in samplers]
    ess, evidence, cost = np.transpose([(each.ess, each.log_evidence, each.simulations) for each in latest])
    # Every chart estimates the same evidence, and missing roots or modes can only lower an estimate.
    margin = 2.5 / np.sqrt(np.maximum(ess, 1e-9))
    complete = evidence + margin >= np.where(ess > 10, evidence - margin, -np.inf).max()
    safety = np.where([sampler.simple for sampler in samplers], 1, 0.2)
    return samplers[int(np.argmax(complete * safety * ess / np.maximum(cost, 1)))]


def adapt(driver: Driver, sampler: Sampler, particles: int, allowance: float) -> None:
    """Run draft rounds until the proposal stops getting better, or the allowance is spent."""
    wanted, most = np.clip(particles // 5, LEAST_ROUND, MOST_ROUND), allowance / 8
    best = 0.0
    for number in range(1, MOST_ROUNDS + 1):
        on_target = not sampler.tempered
        outcome = sampler.run(int(np.clip(most / sampler.cost, LEAST_SIZE, wanted)), "draft")
        sampler.adapt()
        driver.note(f"Adapting, round {number}: ESS {outcome.ess:.0f} from {outcome.size} draws.")
        allowance -= outcome.simulations
        efficiency = outcome.ess / outcome.size
        levelled = efficiency < 1.1 * best and sampler.pooled_ess > wanted
        ready = on_target and sampler.patience == outcome.patience and (efficiency > GOOD_EFFICIENCY or levelled)
        if settle(driver, f"adapted-{number}", bool(ready or allowance < sampler.cost * outcome.size)):
            return
        if number.bit_count() == 1:  # The proposal moves less and less.
            sampler.renew_anchors()
        best = max(best, efficiency)


def final_size(driver: Driver, sampler: Sampler, particles: int) -> int:
    """`particles`; but a budget is spent on bringing the ESS up to that number."""
    if driver.remaining is None:
        return particles
    latest = sampler.outcomes[-1]
    wanted = 1.3 * particles * latest.size / max(latest.ess, 1)
    return int(max(1, min(wanted, 0.98 * driver.remaining / sampler.cost, MAX_PARTICLES)))
