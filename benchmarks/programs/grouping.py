"""What a program may do with subjects, sites or batches; and readings that only say in which interval they lay."""

import numpy as np

from benchmarks.programs import steps, switches, unknowns
from benchmarks.programs.designs import Factor, GroupDraw, NormalEffects
from benchmarks.programs.draft import Condition, Draft, require
from benchmarks.programs.families import SINGLE
from benchmarks.programs.laws import Binned, evaluate
from omc_mpi.numerics.arrays import Array

GROUP_SIZES = (1, 2, 2, 3, 3, 4)
LABELS = (
    "np.arange(N) // {size}",
    "np.arange(N) % (N // {size})",
    "(np.arange(N) ** 1.5 / N**0.5 / {size}).astype(int)",
)
GROUP_CHANCES = (0.02, 0.1, 0.3, 0.5)
EFFECT_SCALES = (unknowns.lognormal(2, 0.4), unknowns.uniform(0.1, 3))
OTHER_SCALES = (0.3, 0.6, 1.2)


def group_effect(draft: Draft) -> None:
    require(draft.family is not SINGLE["uniform"])  # Its likelihood has jumps, which the nodes would blur.
    draft.free_or_fixed("tau", draft.pick(EFFECT_SCALES))
    _draw_by_group(draft, "effect", _normal_spelling(draft, "tau"), _groups(draft))
    draft.groups.draws["effect"] = GroupDraw(unknowns.normal(0, 1), scale="tau")
    draft.inputs["level"] = draft.family.domain.drift.replace("batch", "effect").format(level=draft.inputs["level"])


def group_switch(draft: Draft) -> None:
    chance = draft.pick(GROUP_CHANCES)
    _draw_by_group(draft, "marked", draft.pick(switches.COINS).replace("CHANCE", str(chance)), _groups(draft))
    draft.groups.draws["marked"] = GroupDraw(unknowns.bernoulli(chance))
    effect = draft.pick((switches.constant, switches.new_level, switches.new_spread, switches.outlier))
    effect(draft, Condition("marked", "1.0 * marked", each=True))


def switch_and_effect(draft: Draft) -> None:
    group_effect(draft)
    group_switch(draft)


def crossed_effects(draft: Draft) -> None:
    columns = draft.pick((2, 3, 4, 6))
    _normal_effects(draft, f"np.arange(N) // {columns}", f"np.arange(N) % {columns}")


def nested_effects(draft: Draft) -> None:
    _normal_effects(draft, "np.arange(N) // 2", f"np.arange(N) // {draft.pick((4, 6, 12))}")


def random_slopes(draft: Draft) -> None:
    labels = f"np.arange(N) % (N // {draft.pick((2, 3, 4))})"
    _normal_effects(draft, labels, labels, second_factor="x")


def _normal_effects(draft: Draft, first: str, second: str, *, second_factor: str = "1") -> None:
    """Two sets of effects, with these labels. Nothing may follow that makes the readings other than normal."""
    require(draft.family is SINGLE["normal"])
    draft.free_or_fixed("tau", draft.pick(EFFECT_SCALES))
    draft.constants["kappa"] = draft.pick(OTHER_SCALES)
    draft.head += [f"GROUP = {first}", f"OTHER = {second}"]
    _draw_by_group(draft, "effect", _normal_spelling(draft, "tau"), "GROUP")
    _draw_by_group(draft, "other", _normal_spelling(draft, "kappa"), "OTHER")
    factor = evaluate(second_factor, {"x": 2 * np.arange(1, draft.size + 1)[:, None] / draft.size})
    factors = [Factor(_members(draft, first), "0.4 * tau"), Factor(factor * _members(draft, second), "kappa")]
    draft.normal_effects = NormalEffects(draft.inputs["level"], factors)
    draft.inputs["level"] += f" + 0.4 * effect + {second_factor} * other"


def _members(draft: Draft, labels: str) -> Array:
    of_reading = evaluate(labels, {"N": draft.size})
    return 1.0 * (of_reading[:, None] == np.unique(of_reading))


def _groups(draft: Draft) -> str:
    """The name of the labels, which all of a program's draws by group share."""
    if draft.groups.of_reading is None:
        labels = draft.pick(LABELS).format(size=min(draft.pick(GROUP_SIZES), draft.size))
        draft.head.append(f"GROUP = {labels}")
        draft.groups.of_reading = evaluate(labels, {"N": draft.size})
    return "GROUP"


def _normal_spelling(draft: Draft, scale: str) -> str:
    return draft.pick(("rng.normal(0, SCALE{n})", "SCALE * rng.standard_normal({N})")).replace("SCALE", scale)


def _draw_by_group(draft: Draft, name: str, template: str, labels: str) -> None:
    """All at once beforehand; or in a loop, when each group first comes up."""
    count = f"{labels}.max() + 1"
    label = f"{labels}[len(readings)]" if draft.scalar else labels
    if draft.scalar and draft.happens(0.5):
        draft.opening.append(f"{name}_of = {{}}")
        draft.prelude += [f"if {label} not in {name}_of:", f"    {name}_of[{label}] = {draft.spelt(template)}"]
    else:
        draft.opening.append(f"{name}_of = {template.format(n=f', {count}', N=count)}")
    draft.prelude.append(f"{name} = {name}_of[{label}]")


def threshold(draft: Draft) -> None:
    edges = _edges(draft, [draft.pick((0.2, 0.5, 0.8))])
    draft.then([f"y = 1.0 * (y > {edges[0]})"], Binned(draft.law, edges))


def binning(draft: Draft) -> None:
    edges = _edges(draft, draft.pick(([0.3, 0.7], [0.1, 0.35, 0.65, 0.9])))
    draft.then([f"y = np.digitize(y, {edges})"], Binned(draft.law, edges))


def _edges(draft: Draft, shares: list[float]) -> list[float]:
    """A last digit of 3 keeps them off the atoms of other steps."""
    draft.has_atoms = True
    return sorted({round(round(float(edge), 2) + 0.003, 3) for edge in np.quantile(draft.pilot(), shares)})


def no_groups(draft: Draft) -> None:
    """For intervals and switches alone."""


JOINTLY_NORMAL = {crossed_effects, nested_effects, random_slopes}
DESIGNS = {
    group_effect: 40,
    no_groups: 22,
    group_switch: 12,
    switch_and_effect: 4,
    crossed_effects: 12,
    nested_effects: 5,
    random_slopes: 5,
}
INTERVALS = {steps.clip: 3, steps.rounding: 3, steps.detection_limit: 2, threshold: 2, binning: 2}
