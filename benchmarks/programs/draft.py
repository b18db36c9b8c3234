"""A program while it is being written. Each step adds to its text and to its law alike."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from benchmarks.programs.designs import Groups, NormalEffects
from benchmarks.programs.families import Family
from benchmarks.programs.laws import Count, Law, Let, Scope, either
from benchmarks.programs.unknowns import Smooth, Unknown
from omc_mpi.numerics.arrays import Array

Option = TypeVar("Option")
PILOT_RUNS = 60
FREE_SHARE = 0.45  # Of the curves' `b` and of spreads, which are inferred rather than fixed.


class Unsuitable(Exception):
    """These choices make no program with a known answer, so others must be drawn."""


class Condition(NamedTuple):
    text: str
    chance: str
    """That it holds for one reading, given the parameters and the shared draws."""
    each: bool
    """Whether it may differ between readings."""


class Trigger(NamedTuple):
    """Values for the constant that governs a rare event."""

    name: str
    never: float
    often: float


class Ending(NamedTuple):
    """A last step on all the readings together."""

    lines: tuple[str, ...] = ()
    undo: Callable[[Array], Array] = np.asarray
    log_ways: Callable[[Array], float] = lambda data: 0.0
    """The log of the number of equally likely sets of readings that give these data."""


@dataclass
class Draft:
    rng: np.random.Generator
    family: Family
    size: int
    scalar: bool
    parameters: dict[str, Unknown] = field(default_factory=dict)
    truth: dict[str, float] = field(default_factory=dict)
    shared: dict[str, Unknown] = field(default_factory=dict)
    """The draws that are made once for all readings."""
    constants: dict[str, float] = field(default_factory=dict)
    triggers: list[Trigger] = field(default_factory=list)
    groups: Groups = field(default_factory=Groups)
    normal_effects: NormalEffects | None = None
    head: list[str] = field(default_factory=list)
    """The lines before the simulator."""
    opening: list[str] = field(default_factory=list)
    """The lines before the first reading."""
    prelude: list[str] = field(default_factory=list)
    """The lines before the inputs of each reading."""
    inputs: dict[str, str] = field(default_factory=dict)
    """The expressions for `level` and `spread`."""
    changes: list[tuple[Condition, str, str]] = field(default_factory=list)
    """When an input changes, its name, and its new value."""
    ending: Ending = Ending()

    def __post_init__(self) -> None:
        self.body = [f"y = {self.spelt(self.pick(self.family.spellings))}"]
        self.law = self.family.law
        self.has_atoms = isinstance(self.law, Count)

    def pick(self, options: Sequence[Option]) -> Option:
        return options[self.rng.integers(len(options))]

    def happens(self, chance: float) -> bool:
        return self.rng.random() < chance

    def spelt(self, template: str, *, once: bool = False) -> str:
        return template.format(n="", N="") if self.scalar or once else template.format(n=", N", N="N")

    def add_parameter(self, name: str, prior: Unknown) -> None:
        require(name not in self.parameters)
        self.parameters[name] = prior
        self.truth[name] = prior.draw(self.rng)

    def free_or_fixed(self, name: str, prior: Smooth) -> None:
        if self.happens(FREE_SHARE):
            self.add_parameter(name, prior)
        else:
            self.constants[name] = round(prior.draw(self.rng), 2)

    def add_trigger(self, stem: str, value: float, *, never: float, often: float) -> str:
        name = f"{stem}_{len(self.triggers) + 1}"
        self.constants[name] = value
        self.triggers.append(Trigger(name, never, often))
        return name

    def then(self, lines: list[str], law: Law) -> None:
        self.body += lines
        self.law = law

    def replacement(self, test: str, value: str, *, each: bool = True) -> list[str]:
        """Lines that give the reading this value where the test holds. `each` is as in a `Condition`."""
        spellings = [[f"y = np.where({test}, {value}, y)"]]
        if self.scalar or not each:
            branch = [f"if {test}:", f"    y = {value}"]
            spellings += [branch, branch, [f"y = {value} if {test} else y"]]
        return self.pick(spellings)

    def repeatable(self) -> str:
        """An expression that takes the reading, as it is so far, afresh."""
        if len(self.body) > 1:
            name = f"measure_{len(self.opening) + 1}"
            self.opening += [f"def {name}():", *indented([*self.body, "return y"])]
            self.body = [f"y = {name}()"]
        return self.body[0].removeprefix("y = ")

    def pilot(self) -> Array:
        """Readings as they are so far, by which to place limits and outliers."""
        run = runner(self.source(), self.constants)
        theta = list(self.truth.values())
        return np.concatenate([self.ending.undo(run(theta, self.rng)["readings"]) for _ in range(PILOT_RUNS)])

    def whole_law(self) -> Law:
        law = self.law
        for condition, name, value in reversed(self.changes):
            law = either(condition.chance, Let(name, value, law), law)
        for name, value in self.inputs.items():
            law = Let(name, value, law)
        return law

    def source(self) -> str:
        reading = self.prelude + [f"{name} = {value}" for name, value in self.inputs.items()]
        for condition, name, value in self.changes:
            reading += self._change(condition, name, value)
        names = ", ".join(self.parameters)
        lines = [
            f"{names} = theta" if len(self.parameters) > 1 else f"{names} = theta[0]",
            *self.opening,
            *self._for_all_readings(reading + self.body),
            *self.ending.lines,
            "return readings",
        ]
        constants = [f"{name} = {value}" for name, value in self.constants.items()]
        head = [f"N = {self.size}", "X = 2 * np.arange(1, N + 1) / N", *self.head, *constants]
        return "\n".join([*head, "", "", "def simulate(theta, rng):", *indented(lines)])

    def _change(self, condition: Condition, name: str, value: str) -> list[str]:
        if self.scalar or not condition.each:
            return [f"if {condition.text}:", f"    {name} = {value}"]
        return [f"{name} = np.where({condition.text}, {value}, {name})"]

    def _for_all_readings(self, reading: list[str]) -> list[str]:
        text = "\n".join(self.opening + reading)
        if not self.scalar:
            return ["x = X"] * mentions(text, "x") + [*reading, "readings = np.array(y, float)"]
        remembers = mentions(text, "last")
        loop = ["for x in X:", *indented([*reading, "readings.append(y)"] + ["last = y"] * remembers)]
        return ["last = 0.0"] * remembers + ["readings = []", *loop, "readings = np.array(readings, float)"]


def require(suitable: bool) -> None:
    if not suitable:
        raise Unsuitable


def mentions(text: str, name: str) -> bool:
    return re.search(rf"\b{name}\b", text) is not None


def indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def runner(source: str, constants: dict[str, float]) -> Callable[[Any, np.random.Generator], Scope]:
    """The simulator with these constants. It returns all its variables, among them `readings` and the shared draws."""
    namespace: Scope = {"np": np}
    exec(source.replace("return readings", "return locals()"), namespace)
    namespace.update(constants)
    return namespace["simulate"]
