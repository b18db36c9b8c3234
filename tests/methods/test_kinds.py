"""Finding the kind of each reading, with no driver, sampler or files."""

import numpy as np
import pytest

import omc_mpi
from omc_mpi.methods.exact.pinning import experiment, kinds
from omc_mpi.methods.exact.pinning.experiment import Experiment, PinRoots, Responses
from omc_mpi.methods.exact.pinning.matching import find_kinds
from omc_mpi.methods.exact.pinning.probing import Prober, Probes
from omc_mpi.methods.exact.pinning.readings import NO_DRAW, ReadingKind, Readings
from omc_mpi.numerics.streams import Stream
from omc_mpi.priors import Normal
from omc_mpi.simulation.tracing.tape import DetailedTape
from omc_mpi.simulation.tracing.trace import Layout, Traces
from omc_mpi.simulation.tracing.tracer import Tracer


def readings_of(simulate, observed, counts):
    model = omc_mpi.Model(simulate, {"x": Normal()}, observed)
    layout = Layout(counts)
    function = Tracer(layout, DetailedTape).function(model)

    def trace(theta, controls):
        records = list(map(function.evaluate, theta, controls.to_records()))
        return Traces.from_records(np.array(records, function.miss.dtype))

    probes = Probes.drawn(Stream(0, "probes"), count=12, dim=1 + len(layout))
    with np.errstate(all="ignore"):
        prober = Prober(trace, probes, model.observed, Stream(0, "test"), parameters=1)
        return find_kinds(prober, model.observed, None, limit=np.inf)


@pytest.mark.parametrize(
    ("reading", "observed", "counts", "kind"),
    [
        (lambda x, rng: rng.normal(x), 0.3, {"normal": 1}, "FIXED_VALUE"),
        (lambda x, rng: 5 * rng.normal(x) + 1, 0.3, {"normal": 1}, "FIXED_VALUE"),
        (lambda x, rng: rng.poisson(np.exp(x)), 2, {"poisson": 1}, "FIXED_COUNT"),
        (lambda x, rng: x + rng.normal(), 0.3, {"normal": 1}, "MOVING_VALUE"),
        (lambda x, rng: np.exp(x + rng.normal()), 0.3, {"normal": 1}, "MOVING_LOG"),
        (lambda x, rng: rng.normal(x, 1, 3).mean(), 0.3, {"normal": 3}, "SMOOTH"),
        (lambda x, rng: abs(rng.normal(x)), 0.3, {"normal": 1}, "FOLDED"),
        (lambda x, rng: rng.poisson(np.exp(x), 3).sum(), 4, {"poisson": 3}, "OTHER"),
    ],
)
def test_each_kind_is_found(reading, observed, counts, kind):
    readings = readings_of(lambda theta, rng: reading(theta[0], rng), [observed], counts)
    assert ReadingKind(readings.kind.item()).name == kind
    assert readings.pinned.item() == kind.startswith(("FIXED", "MOVING"))


def test_only_lines_whose_slopes_follow_theta_tilt():
    def simulate(theta, rng):
        z = rng.normal(size=4)
        sd = np.exp(theta[0] / 2)
        return [sd * z[0], np.exp(sd * z[1]), sd + z[2], sd * np.sinh(z[3])]

    readings = readings_of(simulate, [0.3] * 4, {"normal": 4})
    assert readings.pinned.all() and readings.tilts.tolist() == [True, True, False, False]
    assert readings[:2].take_three_simulations and not readings.take_three_simulations


def test_judging_in_lots_changes_no_verdict(monkeypatch):
    def judged():
        return readings_of(lambda theta, rng: rng.normal(theta, 1, 5).clip(0), [0.4, 0.5, 1, 0, 2], {"normal": 5})

    whole = judged()
    monkeypatch.setattr(experiment, "PINS_IN_A_LOT", 2)
    np.testing.assert_equal(judged().columns(), whole.columns())


def test_only_a_reading_that_lies_on_the_floor_is_an_atom():
    readings = readings_of(lambda theta, rng: rng.normal(theta, 1, 4).clip(0), [0, 0.5, 1, 2], {"normal": 4})
    assert readings.kind.tolist() == [ReadingKind.ATOM, *[ReadingKind.FIXED_VALUE] * 3]


def test_readings_in_another_order_than_their_draws_are_told_apart_from_latent_draws():
    order = np.random.default_rng(1).permutation(20)

    def simulate(theta, rng):
        levels = rng.normal(theta, 1, 5)
        return rng.normal(np.repeat(levels, 4))[order]

    readings = readings_of(simulate, np.linspace(-1, 1, 20), {"normal": 25})
    assert readings.draw.tolist() == (5 + order).tolist() and readings.fixed.all()


def test_noise_from_outside_the_trace_is_noted():
    readings = readings_of(lambda theta, rng: [rng.normal(theta[0]), rng.spawn(1)[0].normal()], [0, 1], {"normal": 1})
    assert readings.pinned.tolist() == [True, False] and readings.hidden_noise.tolist() == [False, True]


def test_judging_needs_only_the_responses_and_changes_none_of_its_arguments():
    pins = Readings.unknown(np.array([0.5, 0.5, 0.5]))
    pins.draw = np.arange(3)
    pins.kind[:] = ReadingKind.MOVING_VALUE
    before = pins.map(np.copy)

    def responses(*values):
        """Of a reading that is its draw, one that is folded, and one with a floor at the data; at two points."""
        value = np.tile(np.reshape(values, (-1, 1, 1)), (1, 2, 3))
        return Responses(value, np.stack([value[..., 0], abs(value[..., 1]), value[..., 2].clip(0.5)], axis=-1))

    yes = np.ones((2, 3), bool)
    roots = PinRoots(0.5 * yes, 1.0 * yes, found=yes, beyond=~yes)
    wide = responses(-2.2, 1.1, 3.3)
    seen = Experiment(free=wide, roots=roots, step=1e-3 * yes, near=responses(0.499, 0.501), far=wide)
    judged = kinds.judge_pins(pins, seen, at_the_prior=True)

    assert judged.kind.tolist() == [ReadingKind.FIXED_VALUE, ReadingKind.FOLDED, ReadingKind.ATOM]
    assert judged.draw.tolist() == [0, NO_DRAW, NO_DRAW]
    assert pins.to_records().tobytes() == before.to_records().tobytes()


def test_a_rounded_reading_that_one_nudge_moves_is_not_smooth():
    here = kinds.Outcomes(np.full((4, 2), 0.3), log_density=np.zeros((4, 0)))
    nudged = kinds.Outcomes(here.statistics + np.array([[0.1, 1e-5], *[[0, 1e-5]] * 3]), here.log_density)
    judged = kinds.judge_unpinned(Readings.unknown(np.array([0.2, 0.2])), here, reseeded=here, nudged=nudged)
    assert judged.kind.tolist() == [ReadingKind.OTHER, ReadingKind.SMOOTH]
