"""How simulations are shared between the trials of the charts, the adaptation and the final round.

Whatever depends on the budget or the particles is remembered, so that raising either repeats nothing.
"""

import numpy as np

from omc_mpi.inference.stages import Driver
from omc_mpi.methods.exact.solving.sampler import AdaptiveSampler
from omc_mpi.results import findings
from omc_mpi.settings import MAX_PARTICLES

TRIALS, TRIAL_SIZE, LEAST_SIZE = 2, 256, 32
GLANCE = 16  # The draws of a single trial, where the budget cannot pay for those.
EVIDENCE_SDS, TRUSTED_ESS = 2.5, 10  # A chart is losing mass if its evidence is so far below a trusted one's.
PENALTY = 0.2  # On the efficiency of a chart that is not simple.
LEAST_ROUND, MOST_ROUND, FINAL_RATIO = 400, 2000, 5  # A draft has a fifth of the final round's draws, within these.
LEAST_ROUNDS, MOST_ROUNDS = 8, 30  # The first is how many an allowance must pay for.
GOOD_EFFICIENCY, PROGRESS = 0.7, 1.1
LEAST_EFFICIENCY = 1e-3
SURPLUS, SPENDABLE = 1.3, 0.98  # Drafts overstate the ESS, and understate the cost a little.


def best_chart(driver: Driver, samplers: list[AdaptiveSampler], allowance: float) -> AdaptiveSampler:
    """Short rounds in each chart. The one with most ESS per simulation wins, unless it is losing mass."""
    cost, left = sum(sampler.cost for sampler in samplers), np.inf if driver.remaining is None else driver.remaining / 2
    # Released checkpoints have this choice under this name, and no glance.
    if len(samplers) > 1 and driver.remember("contest", bool(TRIALS * LEAST_SIZE * cost < left)):
        trials, least, most = TRIALS, LEAST_SIZE, TRIAL_SIZE
    elif len(samplers) > 1 and driver.first_revision > 1 and driver.remember("glance", bool(GLANCE * cost < left)):
        trials, least, most = 1, GLANCE, GLANCE
    else:
        return min(samplers, key=lambda sampler: sampler.chart.folded)
    for sampler in samplers:
        for _ in range(trials):
            sampler.run(int(np.clip(allowance / (TRIALS * len(samplers) * sampler.cost), least, most)), "trial")
            sampler.adapt()
    latest = [sampler.rounds[-1] for sampler in samplers]
    ess, evidence, spent = np.transpose([(each.ess, each.log_evidence, each.spent) for each in latest])
    # Every chart estimates the same evidence, and missing roots or modes can only lower an estimate.
    margin = EVIDENCE_SDS / np.sqrt(np.maximum(ess, 1e-9))
    complete = evidence + margin >= np.where(ess > TRUSTED_ESS, evidence - margin, -np.inf).max()
    safety = np.where([sampler.simple for sampler in samplers], 1, PENALTY)
    return samplers[driver.remember("chart", int(np.argmax(complete * safety * ess / np.maximum(spent, 1))))]


def adapt(driver: Driver, sampler: AdaptiveSampler, particles: int, allowance: float) -> None:
    """Run draft rounds until the proposal stops getting better, or the allowance is spent."""
    wanted, most, best = np.clip(particles // FINAL_RATIO, LEAST_ROUND, MOST_ROUND), allowance / LEAST_ROUNDS, 0.0
    for number in range(1, MOST_ROUNDS + 1):
        on_target = not sampler.tempered
        draft = sampler.run(int(np.clip(most / sampler.cost, LEAST_SIZE, wanted)), "draft")
        sampler.adapt()
        driver.report(findings.ADAPTING(number=number, ess=draft.ess, size=len(draft.rows)))
        allowance, efficiency = allowance - draft.spent, draft.ess / len(draft.rows)
        levelled = efficiency < PROGRESS * best and sampler.pooled_ess > wanted
        ready = on_target and sampler.patience == draft.patience and (efficiency > GOOD_EFFICIENCY or levelled)
        if driver.remember(f"adapted-{number}", bool(ready or allowance < sampler.cost * len(draft.rows))):
            return
        if number.bit_count() == 1:  # The proposal moves less and less.
            sampler.renew_anchors()
        best = max(best, efficiency)


def final_size(driver: Driver, particles: int, efficiency: float, cost: float) -> int:
    """`particles`; but a budget is spent on bringing the ESS up to that number. Saved draws are never dropped."""
    if driver.remaining is not None:
        wanted = SURPLUS * particles / max(efficiency, LEAST_EFFICIENCY)
        particles = int(max(1, min(wanted, SPENDABLE * driver.remaining / cost, MAX_PARTICLES)))
    return max(particles, driver.begun("final-0.0"))
