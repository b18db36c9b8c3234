"""Branches: any condition may govern any effect."""

import math

import numpy as np
from scipy import special, stats

from benchmarks.programs import families, unknowns
from benchmarks.programs.draft import Condition, Draft, indented, require
from benchmarks.programs.laws import Constant, Continuous, Count, Law, Mixture, Rising, either

CHANCES = (0.001, 0.003, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
NEVER = 1e-12  # Not zero, for which NumPy's binomial would skip its draw and so move all later ones.
COINS = (
    "rng.random({N}) < CHANCE",
    "rng.random({N}) < CHANCE",
    "rng.uniform(0, 1{n}) > 1 - CHANCE",
    "rng.binomial(1, CHANCE{n}) == 1",
    "rng.choice(2{n}, p=[1 - CHANCE, CHANCE]) == 1",
)
BY_THRESHOLD = 0.2  # The share of coins that are a normal draw above a threshold.


def by_chance(draft: Draft) -> Condition:
    text, chance = _coin(draft, often=1 / (draft.size + 1))
    return Condition(draft.spelt(text), str(chance), each=True)


def by_shared_chance(draft: Draft) -> Condition:
    text, chance = _coin(draft, often=0.5)
    name = f"bad_day_{len(draft.shared) + 1}"
    draft.opening.append(f"{name} = {draft.spelt(text, once=True)}")
    draft.shared[name] = unknowns.bernoulli(chance)
    return Condition(name, f"1.0 * {name}", each=False)


def by_unknown_chance(draft: Draft) -> Condition:
    draft.add_parameter("w", unknowns.uniform(0, draft.pick((0.1, 0.5))))
    return Condition(draft.spelt(draft.pick(COINS).replace("CHANCE", "w")), "w", each=True)


def by_parameter(draft: Draft) -> Condition:
    """The threshold is near the truth half the time, so that the posterior may straddle it."""
    threshold = draft.truth["a"] if draft.happens(0.5) else draft.parameters["a"].draw(draft.rng)
    return _certain(f"a {draft.pick('<>')} {threshold:.2g}", each=False)


def by_indicator(draft: Draft) -> Condition:
    draft.add_parameter("on", unknowns.bernoulli(draft.pick((0.05, 0.2, 0.5))))
    return _certain("on == 1", each=False)


def by_changepoint(draft: Draft) -> Condition:
    draft.add_parameter("change", unknowns.uniform(0, 2))
    return _certain("x > change", each=True)


def by_batch(draft: Draft) -> Condition:
    """One draw both moves the level and picks the branch."""
    batch_effect(draft)
    threshold = _threshold(draft, draft.pick(CHANCES), often=0.5)
    return _certain(f"batch > {threshold}", each=False)


def batch_effect(draft: Draft) -> None:
    require("batch" not in draft.shared)
    draft.opening.append("batch = rng.normal()")
    draft.shared["batch"] = unknowns.normal(0, 1)
    draft.inputs["level"] = draft.family.domain.drift.format(level=draft.inputs["level"])


def _certain(text: str, *, each: bool) -> Condition:
    return Condition(text, f"1.0 * ({text})", each)


def _coin(draft: Draft, *, often: float) -> tuple[str, float]:
    """A spelling, and the chance that it holds."""
    chance = draft.pick(CHANCES)
    if draft.happens(BY_THRESHOLD):
        name = _threshold(draft, chance, often=often)
        return "rng.standard_normal({N}) > " + name, float(special.ndtr(-draft.constants[name]))
    name = draft.add_trigger("CHANCE", chance, never=NEVER, often=max(chance, often))
    return draft.pick(COINS).replace("CHANCE", name), chance


def _threshold(draft: Draft, chance: float, *, often: float) -> str:
    threshold = round(float(special.ndtri(1 - chance)), 2)
    return draft.add_trigger("THRESHOLD", threshold, never=math.inf, often=min(threshold, special.ndtri(1 - often)))


def constant(draft: Draft, condition: Condition) -> None:
    require(condition.each)  # Or else no data would be left.
    value = draft.pick((0, 0, -1, round(np.median(draft.pilot()))))
    spellings = [draft.replacement(condition.text, str(value))]
    if not draft.scalar:
        spellings.append([f"y[{condition.text}] = {value}"])
    if value == 0:
        spellings.append([f"y = y * (1 - ({condition.text}))"])
    draft.then(draft.pick(spellings), either(condition.chance, Constant(str(value)), draft.law))
    draft.has_atoms = True


def stuck(draft: Draft, condition: Condition) -> None:
    require(draft.scalar and condition.each)
    _replace(draft, condition, "last", Constant("last"))
    draft.has_atoms = True


def outlier(draft: Draft, condition: Condition) -> None:
    """A draw that knows nothing of the parameters."""
    require(condition.each)
    template, law = _wide_draw(draft)
    if draft.scalar or draft.happens(0.5):
        _replace(draft, condition, draft.spelt(template), law)
        return
    lines = [f"hit = {condition.text}", f"y[hit] = {template.format(n=', hit.sum()')}"]
    draft.then(lines, either(condition.chance, law, draft.law))


def _wide_draw(draft: Draft) -> tuple[str, Law]:
    pilot = draft.pilot()
    centre = round(np.median(pilot))
    width = math.ceil(draft.pick((3, 10)) * pilot.std()) + 1
    if isinstance(draft.family.law, Count):
        top = abs(centre) + width
        counts = [
            (f"rng.integers(0, {top}{{n}})", Count(stats.randint, f"0, {top}")),
            (f"rng.poisson({top}{{n}})", Count(stats.poisson, f"{top}")),
        ]
        return draft.pick(counts)
    low = centre - width
    readings = [
        (f"rng.uniform({low}, {centre + width}{{n}})", Continuous(stats.uniform, f"{low}, {2 * width}")),
        (f"rng.normal({centre}, {width}{{n}})", Continuous(stats.norm, f"{centre}, {width}")),
    ]
    return draft.pick(readings)


def other_law(draft: Draft, condition: Condition) -> None:
    """Another family about the same level, which in a true branch is drawn instead of the first."""
    others = [each for each in families.SINGLE.values() if _can_stand_in(each, draft.family)]
    require(bool(others))
    other = draft.pick(others)
    value = draft.spelt(draft.pick(other.spellings))
    if draft.scalar or not condition.each:
        draft.body = [f"if {condition.text}:", f"    y = {value}", "else:", *indented(draft.body)]
        draft.law = either(condition.chance, other.law, draft.law)
    else:
        _replace(draft, condition, value, other.law)


def _can_stand_in(other: families.Family, family: families.Family) -> bool:
    alike = other.domain is family.domain and type(other.law) is type(family.law)
    return alike and other is not family and bool(family.spreads or not other.spreads)


def new_level(draft: Draft, condition: Condition) -> None:
    draft.changes.append((condition, "level", draft.pick(draft.family.domain.jumps)))


def new_spread(draft: Draft, condition: Condition) -> None:
    require("spread" in draft.inputs)
    draft.changes.append((condition, "spread", f"{draft.pick((0.3, 2, 5))} * spread"))


def wrong_gain(draft: Draft, condition: Condition) -> None:
    gain = draft.pick((2, 10))
    _replace(draft, condition, f"{gain} * y", Rising(draft.law, f"y / {gain}", slope=f"1 / {gain}"))


def offset(draft: Draft, condition: Condition) -> None:
    step = math.ceil(draft.pick((1, 5)) * draft.pilot().std())
    _replace(draft, condition, f"y + {step}", Rising(draft.law, f"y - {step}"))


def extra_draw(draft: Draft, condition: Condition) -> None:
    step = math.ceil(2 * draft.pilot().std())
    if draft.law is families.SINGLE["normal"].law:
        law = Continuous(stats.norm, f"level, np.hypot(spread, {2 * step})")
        _replace(draft, condition, draft.spelt(f"y + rng.normal(0, {2 * step}{{n}})"), law)
        return
    spikes = Mixture([("1 / 3", Rising(draft.law, f"y - {step * count}")) for count in (1, 2, 3)])
    _replace(draft, condition, draft.spelt(f"y + {step} * rng.integers(1, 4{{n}})"), spikes)


def spare_draw(draft: Draft, condition: Condition) -> None:
    """It changes no law, but the reading's own draw comes one turn later."""
    require(draft.scalar or not condition.each)
    trial = draft.spelt(draft.pick(draft.family.spellings))
    draft.body = [f"if {condition.text}:", f"    discarded = {trial}", *draft.body]


def _replace(draft: Draft, condition: Condition, value: str, law: Law) -> None:
    lines = draft.replacement(condition.text, value, each=condition.each)
    draft.then(lines, either(condition.chance, law, draft.law))


CONDITIONS = {
    by_chance: 12,
    by_shared_chance: 3,
    by_parameter: 3,
    by_indicator: 5,
    by_unknown_chance: 1,
    by_changepoint: 1,
    by_batch: 1,
}
EFFECTS = {
    constant: 4,
    outlier: 3,
    new_level: 2,
    new_spread: 2,
    other_law: 2,
    extra_draw: 2,
    wrong_gain: 1,
    offset: 1,
    stuck: 1,
    spare_draw: 1,
}
