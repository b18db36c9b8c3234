"""The findings of a check, in words."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from omc_mpi.checkup.advice import MARGIN, Advice
from omc_mpi.checkup.examination import Examination
from omc_mpi.model.data.names import counted, listing
from omc_mpi.results import findings
from omc_mpi.results.checks.remarks import lack_of_noise, remarks
from omc_mpi.results.checks.steps import FAIR_SIMULATIONS
from omc_mpi.simulation.checks.preflight import own_traceback

LABEL_WIDTH, WIDTH = 13, 100
MANY_FAILURES = 0.2
FAIR_FOR_A_SERIES = 200_000


def report(advice: Advice, particles: int) -> str:
    seen = advice.seen
    made = seen.simulations + advice.ranking.simulations
    rows = {
        "Shapes": _shapes(seen),
        "Repeatable": "yes",
        "Failures": _failures(seen),
        "Precision": "of no concern for counts" if advice.counts else _precision(seen),
        "Smoothness": _smoothness(advice),
        "Jacobian": "no guide to what the statistics pin down" if advice.counts or advice.rough else _rank(seen),
        "Reach": _reach(advice),
        "Time": f"{duration(seen.seconds_per_call)} per call; this check made {made:,} simulations",
        "Method": _method(advice),
        "Cost": _cost(advice, particles) if advice.is_foreseeable else _unknown_cost(advice),
    }
    if advice.is_foreseeable:
        rows["Ranks"] = _ranks(advice, particles)
    return "\n".join(_row(label, text) for label, text in rows.items())


def notes_and_warnings(advice: Advice) -> Iterator[findings.Finding]:
    seen, model = advice.seen, advice.seen.model
    if seen.failure and len(seen.predictive) < (1 - MANY_FAILURES) * seen.draws:
        yield findings.OFTEN_FAILS(theta=seen.failure.theta, trace=own_traceback(seen.failure))
    if not advice.within_reach:
        labels = [model._statistic_name(entry) for entry in range(len(model.observed))]
        beyond = advice.never_simulated
        yield findings.BEYOND_DRAWS(names=_pick(labels, beyond)) if beyond else findings.BEYOND_PRIOR()
    if advice.ranking.like_a_series:
        yield advice.ranking.like_a_series
    if advice.in_far_tail:
        yield findings.FAR_TAIL(names=_pick(model.prior.names, advice.in_far_tail))
    noiseless = len(seen.noise.draws) > 1 and not seen.noise.draws.any() and not advice.counts
    if seen.checks.noiseless and len(model.observed) > model.prior.dim:
        yield lack_of_noise(model)
        yield from remarks(model, replace(seen.checks, noiseless=False))
    else:
        yield from remarks(model, replace(seen.checks, noiseless=seen.checks.noiseless or noiseless))


def duration(seconds: float) -> str:
    for unit, length in (("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3)):
        if seconds >= length:
            return f"{_rounded(seconds / length):,g} {unit}"
    return f"{_rounded(seconds * 1e6):g} µs"


def _cost(advice: Advice, particles: int) -> str:
    simulations = advice.simulations(particles)
    return (
        f"roughly {_rounded(simulations):,.0f} simulations for {particles:,} particles, or "
        f"{duration(simulations * advice.seen.seconds_per_call)} on one core. With a margin of {MARGIN:g} times, ask "
        f"for {_rounded(max(advice.core_hours(particles), 0.01)):,g} core-hours"
    )


def _unknown_cost(advice: Advice) -> str:
    if advice.filters:
        return (
            f"unknown: it depends on how many copies the filter needs. Begin with --budget {FAIR_FOR_A_SERIES}. That "
            "run says if it needs more, and can be extended"
        )
    return (
        f"unknown, like the method that a run will keep: both depend on how much the data say about "
        f"{advice.ranking.unpinned:,} hidden draws. Begin with --budget {FAIR_SIMULATIONS}, or "
        f"{duration(FAIR_SIMULATIONS * advice.seen.seconds_per_call)} on one core. That run says if it needs more, "
        "and can be extended"
    )


def _ranks(advice: Advice, particles: int) -> str:
    if (ranks := advice.ranks(particles)) == 1:
        return "one is enough for so short a run"
    return f"up to {ranks:,} would spend most of their time simulating. More finish sooner, but wait more"


def _method(advice: Advice) -> str:
    if advice.method is None:
        return "a run will choose it. This check's --budget was too small to"
    (first, reason), names = advice.method, [name for name, _ in advice.ranking.methods]
    later = ", then ".join(names[names.index(first) + 1 :])
    return f"--method {first}: {reason}" + f". If its pilot fails, a run turns to {later}" * bool(later)


def _shapes(seen: Examination) -> str:
    model = seen.model
    noise = f"u of length {model.u_dim}" if model.u_dim else "a seeded generator"
    discrete = f" ({model.prior.discrete.sum()} discrete)" * bool(model.prior.discrete.any())
    return f"{counted(model.prior.dim, 'parameter')}{discrete}, {counted(len(model.observed), 'statistic')}, {noise}"


def _failures(seen: Examination) -> str:
    failed = seen.draws - len(seen.predictive)
    first = f"; first at θ = {_numbers(seen.failure.theta)}: {seen.failure.error}" if seen.failure else ""
    return f"{failed} of {seen.draws} draws from the prior ({failed / seen.draws:.0%}){first}"


def _precision(seen: Examination) -> str:
    resolution = f"resolution={_numbers(seen.checks.resolution.tolist())}"
    if seen.model.jacobian is not None:
        return "not needed, since the model has a Jacobian"
    if seen.model.resolution is not None:
        return f"as the model says: {resolution}"
    if not seen.checks.resolution.any():
        return "no rounding found; finite differences take their smallest steps"
    return f"limited; finite differences take longer steps. Model({resolution}) would spare a run measuring it"


def _smoothness(advice: Advice) -> str:
    shape = advice.seen.shape
    if advice.seen.model.prior.discrete.any():
        return "discrete parameters move the statistics in steps"
    if advice.counts:
        return "the statistics include counts, which move in steps"
    if advice.flat:
        return "flat in some parameter near the data"
    if advice.rough:
        return f"rough: the slope depends on the step at {shape.rough:.0%} of the points tried"
    if advice.seen.model.u_dim is None:
        return "smooth in θ"
    return "smooth in θ and in u" if shape.smooth_noise else "smooth in θ, but not in u"


def _rank(seen: Examination) -> str:
    shape, prior = seen.shape, seen.model.prior
    loose = [parameter for parameter in shape.loose if not prior.discrete[parameter]]
    remark = f"; the statistics do not pin down {_pick(prior.names, loose)}" * bool(loose)
    if shape.rank == len(seen.model.observed) < prior.dim:  # Then the slopes cannot say which parameters are loose.
        remark = "; with fewer statistics than parameters, the prior settles the rest"
    return f"rank {shape.rank} of {prior.dim}{remark}"


def _reach(advice: Advice) -> str:
    distances, reached = advice.seen.trials.distance, int(advice.reached.sum())
    if advice.within_reach and not reached:
        return "within reach: the observation is as near to the simulations from the prior as they are to each other"
    verdict = "only in the prior's far tail" if advice.in_far_tail else "within reach" if reached else "out of reach"
    return (
        f"{verdict}: {reached} of {len(distances)} trial optimisations came near "
        f"the observation. Their least distance is {distances.min():.3g}, their median {np.median(distances):.3g}, "
        f"and the simulator's noise {advice.seen.noise.radius:.3g}"
    )


def _row(label: str, text: str) -> str:
    lines = [piece for line in text.splitlines() for piece in textwrap.wrap(line, WIDTH - LABEL_WIDTH)]
    return label.ljust(LABEL_WIDTH) + f"\n{' ' * LABEL_WIDTH}".join(lines)


def _pick(names: Sequence[str], positions: list[int]) -> str:
    return listing([names[position] for position in positions])


def _numbers(values: list[float]) -> str:
    return f"[{', '.join(f'{value:.3g}' for value in values)}]"


def _rounded(value: float) -> float:
    """To two digits, since an estimate has no more."""
    return round(value, 1 - math.floor(math.log10(value))) if value > 0 else 0.0
