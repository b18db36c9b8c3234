"""What a program may do besides switching: to each reading, or at the end to all of them."""

import math
from typing import NamedTuple

import numpy as np
from scipy import signal, special, stats

from benchmarks.programs import unknowns
from benchmarks.programs.draft import Draft, Ending, mentions, require
from benchmarks.programs.families import POSITIVE, SINGLE
from benchmarks.programs.laws import Censored, Continuous, Folded, Law, Least, Negated, Retried, Rising, Rounded
from benchmarks.programs.switches import batch_effect
from omc_mpi.numerics.arrays import Array

TAILS = (0.002, 0.01, 0.05, 0.15, 0.3)  # The share of readings that lie beyond a limit.


class Limit(NamedTuple):
    name: str
    value: float
    upper: bool

    @property
    def passed(self) -> str:
        return f"y {'>' if self.upper else '<'} {self.name}"

    def mirror(self, law: Law) -> Law:
        """The laws know only of lower limits."""
        return Negated(law) if self.upper else law

    def mirrored(self, value: float) -> float:
        return -value if self.upper else value


def _limit(draft: Draft, *, upper: bool) -> Limit:
    pilot = draft.pilot()
    tail = draft.pick(TAILS)
    quantile = float(np.quantile(pilot, 1 - tail if upper else tail))
    # A last digit of 5 keeps it off the atoms of rounded readings, where the last bit would decide.
    value = round(quantile) if np.all(pilot % 1 == 0) else round(round(quantile, 2) + 0.005, 3)
    name = draft.add_trigger("LIMIT", value, never=math.inf if upper else -math.inf, often=value)
    return Limit(name, value, upper)


def clip(draft: Draft) -> None:
    limit = _limit(draft, upper=draft.happens(0.5))
    nearer, bounds = ("min", f"None, {limit.name}") if limit.upper else ("max", f"{limit.name}, None")
    spellings = [
        [f"y = {nearer}(y, {limit.name})" if draft.scalar else f"y = np.{nearer}imum(y, {limit.name})"],
        [f"y = np.clip(y, {bounds})"],
    ]
    _censor(draft, draft.pick(spellings), limit, limit.value)


def detection_limit(draft: Draft) -> None:
    limit = _limit(draft, upper=False)
    value = draft.pick((0, limit.value / 2))
    _censor(draft, draft.replacement(limit.passed, str(value)), limit, value)


def _censor(draft: Draft, lines: list[str], limit: Limit, value: float) -> None:
    censored = Censored(limit.mirror(draft.law), limit.mirrored(limit.value), limit.mirrored(value))
    draft.then(lines, limit.mirror(censored))
    draft.has_atoms = True


def saturation(draft: Draft) -> None:
    """Above a limit, the instrument responds a quarter as much."""
    limit = _limit(draft, upper=True)
    bent = f"{limit.value} + (y - {limit.value}) / 4"
    inverse = f"y + 3 * np.maximum(y - {limit.name}, 0)"
    lines = draft.replacement(limit.passed, bent)
    draft.then(lines, Rising(draft.law, inverse, slope=f"np.where({limit.passed}, 4, 1)"))


def retry(draft: Draft) -> None:
    limit = _limit(draft, upper=draft.happens(0.3))
    retries = draft.pick((1, 3, 20))
    again = draft.repeatable()
    if retries == 1:
        lines = draft.replacement(limit.passed, again)
    elif draft.scalar:
        lines = ["tries = 0", f"while {limit.passed} and tries < {retries}:", f"    y = {again}", "    tries += 1"]
    else:
        leave = [f"    if not np.any({limit.passed}):", "        break"]
        lines = [f"for _ in range({retries}):", *leave, f"    y = np.where({limit.passed}, {again}, y)"]
    draft.then(lines, limit.mirror(Retried(limit.mirror(draft.law), limit.mirrored(limit.value), retries)))


def rounding(draft: Draft) -> None:
    if np.all(draft.pilot() % 1 == 0) and draft.law is draft.family.law:
        draft.then(["y = y // 3 * 3"], Rounded(draft.law, step=3, reach=2.5))
        return
    require(not draft.has_atoms)
    spellings = (
        ("np.round(y)", 1, 0.5),
        ("np.round(y, 1)", 0.1, 0.05),
        ("np.round(y, 2)", 0.01, 0.005),
        ("np.floor(y)", 1, 1),
        ("np.ceil(2 * y) / 2", 0.5, 0),
    )
    text, step, reach = draft.pick(spellings)
    draft.then([f"y = {text}"], Rounded(draft.law, step, reach))
    draft.has_atoms = True


def arithmetic(draft: Draft) -> None:
    options = [
        ("1.8 * y + 32", Rising(draft.law, "(y - 32) / 1.8", slope="1 / 1.8")),
        ("100 - y", Rising(Negated(draft.law), "y - 100")),
        ("np.arcsinh(y)", Rising(draft.law, "np.sinh(y)", slope="np.cosh(y)")),
    ]
    text, law = draft.pick(options)
    draft.then([f"y = {text}"], law)


def fold(draft: Draft) -> None:
    centre = round(np.quantile(draft.pilot(), draft.pick(TAILS)))
    draft.then([f"y = abs(y - {centre})".replace("- -", "+ ")], Folded(Rising(draft.law, f"y + {centre}")))


def best_of_two(draft: Draft) -> None:
    again = draft.repeatable()
    if draft.happens(0.5):
        draft.then([f"y = np.minimum(y, {again})"], Least(draft.law, draft.law))
    else:
        draft.then([f"y = np.maximum(y, {again})"], Negated(Least(Negated(draft.law), Negated(draft.law))))


def competing_risk(draft: Draft) -> None:
    require(draft.family.domain is POSITIVE and not draft.has_atoms)
    mean = math.ceil(draft.pick((2, 10, 100)) * np.abs(draft.pilot()).mean())
    line = draft.spelt(f"y = np.minimum(y, rng.exponential({mean}{{n}}))")
    draft.then([line], Least(draft.law, Continuous(stats.expon, f"0, {mean}")))


def arrivals(draft: Draft) -> None:
    """A Poisson count, by a loop over its events."""
    require(draft.scalar and draft.family is SINGLE["poisson"] and draft.law is draft.family.law)
    require(len(draft.body) == 1)
    wait = "rng.exponential(1 / level)"
    draft.body = ["y = 0", f"time = {wait}", "while time < 1:", "    y += 1", f"    time += {wait}"]


def whole_parameter(draft: Draft) -> None:
    draft.add_parameter("k", unknowns.one_to(4))
    draft.inputs["level"] = f"({draft.inputs['level']}) * (1 - 0.1 * k * x / 2)"


def sorting(draft: Draft) -> None:
    _end(draft, Ending(("readings = np.sort(readings)",), log_ways=_log_orders))


def _log_orders(data: Array) -> float:
    _, ties = np.unique(data.round(8), return_counts=True)
    return float(special.gammaln(len(data) + 1) - special.gammaln(ties + 1).sum())


def shuffling(draft: Draft) -> None:
    _end(draft, Ending(("readings = rng.permutation(readings)",)))


def running_total(draft: Draft) -> None:
    _end(draft, Ending(("readings = np.cumsum(readings)",), undo=lambda data: np.diff(data, prepend=0)))


def carry_over(draft: Draft) -> None:
    """Each draw serves two readings."""
    line = "readings[1:] = readings[1:] + 0.5 * readings[:-1]"
    _end(draft, Ending((line,), undo=lambda data: signal.lfilter([1], [1, 0.5], data)))


def _end(draft: Draft, ending: Ending) -> None:
    require(not draft.ending.lines)
    draft.ending = ending


def exchangeable(draft: Draft) -> bool:
    """Whether the readings' order means nothing, as the law of reordered ones assumes."""
    text = draft.source().replace("for x in X", "")
    return not (mentions(text, "x") or mentions(text, "last") or mentions(text, "GROUP"))


REORDERING = {sorting, shuffling}
STEPS = {
    clip: 5,
    retry: 6,
    rounding: 4,
    batch_effect: 3,
    detection_limit: 3,
    arithmetic: 3,
    sorting: 3,
    saturation: 2,
    fold: 2,
    best_of_two: 2,
    competing_risk: 2,
    whole_parameter: 2,
    running_total: 2,
    carry_over: 2,
    arrivals: 1,
    shuffling: 1,
}
