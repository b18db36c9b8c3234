"""From a seed to a program and its reference. No choice depends on how any method fares."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.programs import families, grouping, steps, switches
from benchmarks.programs.draft import Draft, Option, Unsuitable, mentions, require, runner
from benchmarks.programs.laws import Scope
from benchmarks.programs.program import Program
from benchmarks.programs.reference import Reference, reference

FEATURE_COUNTS = {0: 24, 1: 42, 2: 29, 3: 5}
KINDS = {"switch": 47, "step": 45, "sum": 4, "nested": 4}
COMPOUNDS = {"sum": families.SUMS, "nested": families.NESTED}
SIZES = (3, 4, 5, 6, 8, 10, 12, 15, 20)
GROUPED_FEATURE_COUNTS = {0: 35, 1: 50, 2: 15}
GROUPED_KINDS = {"interval": 50, "switch": 35, "step": 15}
GROUPED_SIZES = (12, 16, 20, 24, 36)
SCALAR_SHARE = 0.4
FLAT_SHARE = 0.35  # Further programs whose level is just `a`.
FORCED_SHARE = 0.6  # Of the programs with a rare event, whose data are made to show it.
MOST_PARAMETERS = 3
MOST_TRIES = 100  # To fit features together, or to see a rare event.
LARGEST_READING = 1e4  # Beyond this, rounding errors would hide atoms.
MOST_KURTOSIS = 25  # Beyond this, an sd rests on draws so rare that a right sampler would seem wrong.


class Feature(NamedTuple):
    name: str
    apply: Callable[[Draft], None]


def generate(seed: int, size: int | None = None, *, grouped: bool = False) -> tuple[Program, Reference]:
    """`size` is the number of readings, if it is not to be drawn. `grouped` programs have groups or intervals."""
    rng = np.random.default_rng(seed)
    design, kinds = _grouped_plan(rng) if grouped else ([], _kinds(rng, FEATURE_COUNTS, KINDS))
    while True:
        features = design + [_feature(rng, kind) for kind in kinds if kind not in COMPOUNDS]
        family = [name for kind in kinds for name in COMPOUNDS.get(kind, ())] or [*families.SINGLE, *families.OFTEN]
        with contextlib.suppress(Unsuitable, OverflowError):  # SciPy's binomial overflows at chances near 1e-308.
            program = _write(rng, family, features, size or int(rng.choice(GROUPED_SIZES if grouped else SIZES)))
            answer = reference(program)
            require(np.all(answer.kurtoses < MOST_KURTOSIS))
            return program, answer


def _kinds(rng: np.random.Generator, counts: dict[int, int], tickets: dict[str, int]) -> list[str]:
    return [_weighted(rng, tickets) for _ in range(_weighted(rng, counts))]


def _grouped_plan(rng: np.random.Generator) -> tuple[list[Feature], list[str]]:
    """The design, and the kinds of the features that follow it."""
    design = _weighted(rng, grouping.DESIGNS)
    kinds = [] if design in grouping.JOINTLY_NORMAL else _kinds(rng, GROUPED_FEATURE_COUNTS, GROUPED_KINDS)
    if design is grouping.no_groups and not kinds:
        kinds = ["interval"]
    return [Feature(design.__name__, design)], kinds


def _weighted(rng: np.random.Generator, tickets: dict[Option, int]) -> Option:
    counts = np.array(list(tickets.values()))
    return list(tickets)[rng.choice(len(counts), p=counts / counts.sum())]


def _feature(rng: np.random.Generator, kind: str) -> Feature:
    if kind in ("step", "interval"):
        step = _weighted(rng, steps.STEPS if kind == "step" else grouping.INTERVALS)
        return Feature(step.__name__, step)
    condition = _weighted(rng, switches.CONDITIONS)
    effect = _weighted(rng, switches.EFFECTS)
    return Feature(f"{effect.__name__}_{condition.__name__}", lambda draft: effect(draft, condition(draft)))


def _write(rng: np.random.Generator, family_names: list[str], features: list[Feature], size: int) -> Program:
    """Try families and spellings until the features fit one."""
    for _ in range(MOST_TRIES):
        family = str(rng.choice(family_names))
        with contextlib.suppress(Unsuitable):
            draft = _start(rng, (families.SINGLE | families.SUMS | families.NESTED)[family], size)
            for feature in features:
                feature.apply(draft)
            require(len(draft.parameters) <= MOST_PARAMETERS)
            require(steps.exchangeable(draft) or not any(each.apply in steps.REORDERING for each in features))
            return _finish(draft, [family.replace(" ", "_"), *(feature.name for feature in features)])
    raise Unsuitable


def _start(rng: np.random.Generator, family: families.Family, size: int) -> Draft:
    draft = Draft(rng, family, size, scalar=rng.random() < SCALAR_SHARE)
    curves = [curve for curve in family.domain.curves if draft.scalar or not mentions(curve.text, "last")]
    curve = curves[0] if draft.happens(FLAT_SHARE) else draft.pick(curves)
    draft.add_parameter("a", draft.pick(curve.a))
    draft.inputs["level"] = curve.text
    if curve.b:
        draft.free_or_fixed("b", curve.b)
    if family.spreads:
        draft.free_or_fixed("s", draft.pick(family.spreads))
        draft.inputs["spread"] = "s"
    return draft


def _finish(draft: Draft, features: list[str]) -> Program:
    forced = bool(draft.triggers) and draft.happens(FORCED_SHARE)
    theta = list(draft.truth.values())
    run = _rare_run(draft, theta) if forced else runner(draft.source(), draft.constants)(theta, draft.rng)
    require(np.abs(run["readings"]).max() < LARGEST_READING)
    return Program(
        features=(*features, "scalar" if draft.scalar else "array", *["forced"] * forced),
        source=draft.source(),
        parameters=draft.parameters,
        shared=draft.shared,
        constants=draft.constants,
        law=draft.whole_law(),
        groups=draft.groups,
        normal_effects=draft.normal_effects,
        ending=draft.ending,
        truth=draft.truth | {name: float(run[name]) for name in draft.shared},
        observed=run["readings"],
    )


def _rare_run(draft: Draft, theta: list[float]) -> Scope:
    """A run with one rare event made common, whose readings would have been others without that event."""
    trigger = draft.pick(draft.triggers)
    often = runner(draft.source(), {trigger.name: trigger.often})
    never = runner(draft.source(), {trigger.name: trigger.never})
    for seed in draft.rng.integers(2**32, size=MOST_TRIES):
        run = often(theta, np.random.default_rng(seed))
        if not np.array_equal(run["readings"], never(theta, np.random.default_rng(seed))["readings"]):
            return run
    raise Unsuitable
