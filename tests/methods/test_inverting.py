"""The root finder of pinning, on functions whose roots are known."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri

from omc_mpi.methods.exact.pinning.inverting import ITERATIONS, invert
from omc_mpi.methods.exact.pinning.readings import ReadingKind, Readings
from omc_mpi.simulation.tracing.trace import Traces


def search(reading, observed, *, kind=ReadingKind.MOVING_VALUE, start=0.0, points=1, limit=np.inf, paired=False):
    """`reading(point, values)` gives the statistics. Returns the inversion, and the simulations of each point."""
    pins = Readings.unknown(np.array(observed, float, ndmin=1))
    pins.draw = np.arange(len(pins))
    pins.kind[:] = kind
    pins.root[:] = start
    pins.step[:] = 1.0 if pins.discrete.any() else 1e-3
    pins.tolerance[:] = 1e-6
    spent = np.zeros(points, int)

    def trace(chosen, values):
        np.add.at(spent, chosen, 1)
        blank = np.zeros(len(chosen))
        return Traces(reading(chosen[:, None], values), blank.copy(), blank.copy(), blank.copy(), blank > 0)

    with np.errstate(all="ignore"):
        return invert(pins, trace, count=points, limit=limit, paired=paired), spent


def test_a_reading_that_is_its_draw_takes_one_simulation():
    roots, spent = search(lambda point, x: x, 2.5, kind=ReadingKind.FIXED_VALUE, start=2.5)
    assert roots.found.all() and roots.value.item() == 2.5 and spent.tolist() == [1]


def test_linear_readings_at_many_points_take_three_simulations_each():
    slopes = np.array([0.5, -3.0, 40.0])
    roots, spent = search(lambda point, x: point + slopes * x, [7.0, 8.0, 9.0], points=4)
    assert roots.found.all() and spent.max() <= 3
    assert roots.value == pytest.approx((np.array([7, 8, 9]) - np.arange(4)[:, None]) / slopes)
    assert roots.slope == pytest.approx(np.tile(slopes, (4, 1)))


def test_a_pair_makes_the_three_simulations_of_a_line_in_two_turns():
    turns = []

    def reading(point, x):
        turns.append(len(x))
        return point + (2.0 + point) * x

    roots, spent = search(reading, [7.5, 4.0005], points=4, paired=True)  # One root is all but the second value.
    assert roots.found.all() and turns == [8, 4] and spent.tolist() == [3] * 4
    points = np.arange(4)[:, None]
    assert roots.value == pytest.approx(([7.5, 4.0005] - points) / (2 + points))


def test_a_pair_keeps_clear_of_where_u_loses_digits():
    roots, spent = search(lambda point, x: 3 * ndtri(ndtr(x)), 3e-3, start=4.9, limit=7.0, paired=True)
    assert roots.found.all() and spent.item() == 3 and roots.value.item() == pytest.approx(1e-3, abs=1e-9)


@example(root=0.0, curve="sinh", paired=True)
@example(root=2.0, curve="sinh", paired=True)
@given(root=st.floats(-4, 4), curve=st.sampled_from(["sinh", "cubic", "tanh"]), paired=st.booleans())
def test_a_curved_reading_gives_its_root_and_the_slope_there(root, curve, paired):
    function, derivative = {
        "sinh": (np.sinh, np.cosh),
        "cubic": (lambda x: -x - x**3, lambda x: -1 - 3 * x**2),
        "tanh": (lambda x: np.tanh(x / 3), lambda x: np.cosh(x / 3) ** -2 / 3),
    }[curve]
    roots, _ = search(lambda point, x: function(x), function(root), paired=paired)
    assert roots.found.all() and roots.value.item() == pytest.approx(root, abs=1e-5)
    assert roots.slope.item() == pytest.approx(derivative(root), rel=0.01)


@pytest.mark.parametrize("paired", [False, True])
def test_a_search_crosses_the_flat_of_a_floor(paired):
    roots, _ = search(lambda point, x: np.maximum(x - 30, 0), 0.5, paired=paired)
    assert roots.found.all() and roots.value.item() == pytest.approx(30.5)


def test_a_search_leaves_a_start_where_the_simulator_fails():
    roots, _ = search(lambda point, x: np.log(x), -3.0, start=-1.0)
    assert roots.found.all() and roots.value.item() == pytest.approx(np.exp(-3), rel=1e-4)


def test_a_pair_costs_nothing_more_where_the_simulator_fails():
    alone, paired = (search(lambda point, x: np.log(x), -3.0, start=-1.0, paired=each) for each in (False, True))
    assert paired[0].value.item() == alone[0].value.item() and paired[1].item() == alone[1].item()


def test_a_count_is_found_only_where_a_whole_number_gives_the_data():
    roots, _ = search(lambda point, k: point + 2 * k, 10, kind=ReadingKind.MOVING_COUNT, points=3)
    assert roots.found[:, 0].tolist() == [True, False, True] and roots.value[::2, 0].tolist() == [5, 4]


def test_data_out_of_reach_have_no_root():
    roots, spent = search(lambda point, x: np.tanh(x), 2.0)
    assert not roots.found.any() and spent.item() <= ITERATIONS + 1


def test_a_root_past_the_limit_is_extrapolated_and_marked():
    roots, _ = search(lambda point, x: 2 * x, 20.0, limit=7.0)
    assert roots.found.all() and roots.beyond.all() and roots.value.item() == pytest.approx(10)


def test_a_count_is_found_beyond_a_jump_that_makes_the_secant_too_steep():
    roots, _ = search(lambda point, k: np.where(k < 16, 0.0, 2 * k), 38, kind=ReadingKind.MOVING_COUNT, start=15)
    assert roots.found.all() and roots.value.item() == 19
