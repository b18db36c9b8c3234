"""Simulators that copy or rewind their generator, or take randomness from it that the tape cannot count."""

import copy
import pickle

import numba
import numpy as np
import pytest
from scipy import stats

from omc_mpi import Model
from omc_mpi.priors import Normal
from omc_mpi.results.agreement import Reference
from omc_mpi.simulation.tracing.tape import Tape
from omc_mpi.simulation.tracing.trace import Controls, Layout, Mode, Traces
from omc_mpi.simulation.tracing.tracer import Tracer, with_tape
from tests.simulation.test_tracing import CALLS, traced
from tests.toys import assert_agrees, run

LAYOUT = Layout({"normal": 2})
SCORE = 0.25


def tracing(use, mode=Mode.SCORE):
    """A function that traces one simulation, which reads a normal draw before `use(rng)` and one after it."""

    def simulate(theta, rng):
        before = rng.normal()
        use(rng)
        return [before, rng.normal()]

    controls = Controls.plain(LAYOUT, seed=np.array([0.5]))
    controls.set(slice(None), SCORE, mode)
    function = Tracer(LAYOUT).function(Model(simulate, {"a": Normal()}, [0, 0]))
    return lambda: Traces.from_records(function.evaluate(np.zeros(1), controls.to_records()[0]))


def reseed(rng):
    rng.bit_generator.state = np.random.Philox(7).state


def twin_by_state(rng):
    twin = np.random.Generator(np.random.Philox())
    twin.bit_generator.state = rng.bit_generator.state
    return twin


TWINS = {
    "deepcopy": copy.deepcopy,
    "pickle": lambda rng: pickle.loads(pickle.dumps(rng)),
    "state": twin_by_state,
    "copied bits": lambda rng: type(rng)(copy.copy(rng.bit_generator)),
}
TOUCHES = TWINS | {
    "reseed": reseed,
    "advance": lambda rng: rng.bit_generator.advance(5),
    "jumped": lambda rng: rng.bit_generator.jumped(),
}
UNTRACED = {
    "seed": lambda rng: rng.integers(2**31),
    "spawn": lambda rng: rng.spawn(1),
    "seed sequence": lambda rng: rng.bit_generator.seed_seq,
    "qmc": lambda rng: stats.qmc.Sobol(2, rng=rng),
    "shuffle": lambda rng: rng.shuffle([1, 2, 3]),
    "permutation": lambda rng: rng.permutation(3),
    "bytes": lambda rng: rng.bytes(4),
    "zipf": lambda rng: rng.zipf(2),
    "out": lambda rng: rng.random(out=np.empty(2)),
    "no replacement": lambda rng: rng.choice(5, 2, replace=False),
    "empty share": lambda rng: rng.dirichlet([0, 1, 2]),
    "raw": lambda rng: rng.bit_generator.random_raw(),
    "same bits": lambda rng: np.random.Generator(rng.bit_generator).normal(),
    "shallow copy": lambda rng: copy.copy(rng).normal(),
    "legacy": lambda rng: np.random.RandomState(rng.bit_generator).randn(),
    "numba": numba.njit(lambda rng: rng.random()),
}


@pytest.mark.parametrize("make", TWINS.values(), ids=TWINS)
def test_a_copy_is_numpys_and_repeats_every_kind_of_draw(make):
    rng = traced()
    rng.normal()
    methods = [getattr(rng, name) for name, *_ in CALLS]  # A simulator may hold on to them.
    twin = make(rng)
    assert type(twin) is np.random.Generator
    for method, (name, *arguments) in zip(methods, CALLS, strict=True):
        assert np.array_equal(method(*arguments, size=3), getattr(twin, name)(*arguments, size=3)), name
    assert rng.choice(3, p=[0.2, 0.3, 0.5]) == twin.choice(3, p=[0.2, 0.3, 0.5])
    assert rng.standard_exponential(method="inv") == twin.standard_exponential(method="inv")


@pytest.mark.parametrize("touch", TOUCHES.values(), ids=TOUCHES)
def test_touching_the_state_releases_the_later_draws(touch):
    trace = tracing(touch)()
    assert trace.counts.sum() == 1
    assert trace.statistics[0] == SCORE != trace.statistics[1]


def test_a_fixed_state_gives_numpys_draws():
    assert tracing(reseed)().statistics[1] == np.random.Generator(np.random.Philox(7)).normal()


def test_draws_that_may_be_repeated_by_stepping_back_are_not_counted():
    trace = tracing(lambda rng: rng.bit_generator.advance(-1), Mode.PLAIN)()
    assert trace.statistics[0] == trace.statistics[1]
    assert not trace.counts.any()


def test_a_release_ends_with_its_simulation():
    uses = [copy.deepcopy, lambda rng: rng.normal()]
    simulate = with_tape(lambda theta, rng: uses.pop(0)(rng))
    tapes = [Tape(LAYOUT, np.zeros(2), np.zeros(2, np.int8)) for _ in uses]
    for tape in tapes:
        simulate(np.zeros(1), np.array([0.5]), tape)
    assert [tape.released for tape in tapes] == [True, False]


@pytest.mark.parametrize("mode", [Mode.SCORE, Mode.PLAIN])
@pytest.mark.parametrize("use", UNTRACED.values(), ids=UNTRACED)
def test_randomness_from_outside_the_tape_leaves_later_draws_on_it(use, mode):
    assert tracing(use, mode)().counts.sum() == 2


@pytest.mark.parametrize("use", ["seed", "spawn", "seed sequence", "numba"])
def test_a_seed_that_is_handed_to_other_code_is_noted(use):
    assert tracing(UNTRACED[use])().seeded
    assert not tracing(lambda rng: rng.integers(10))().seeded


@pytest.mark.parametrize("method", ["omc", "auto"])
def test_common_random_numbers_cancel(method):
    def simulate(theta, rng):
        other = copy.deepcopy(rng)
        return theta + 3 * rng.normal() - 3 * other.normal() + rng.normal(0, 0.1)

    posterior = run(Model(simulate, {"a": Normal(0, 5)}, [1.0]), 200, method=method)
    assert_agrees(posterior, Reference([stats.norm(1.0, 0.1).cdf]), least_ess=100)
