"""A task's recorded simulations leave memory when they are large, and its journal is the same."""

import tempfile
import tracemalloc

import numpy as np
import pytest

from omc_mpi import Model
from omc_mpi.priors import Normal
from omc_mpi.simulation.evaluation import recording
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.evaluation.journal import HASHED_BYTES, hash_rows
from omc_mpi.simulation.tracing.trace import Controls, Layout
from omc_mpi.simulation.tracing.tracer import Tracer, bind

READINGS = 10_000
CALLS = 30
LAYOUT = Layout({"normal": READINGS})
MODEL = Model(lambda theta, rng: rng.normal(theta[0], 1, READINGS), {"mean": Normal(0, 1)}, np.zeros(READINGS))
ROWS = np.array([1, 0, 1])


def evaluator_after(calls, journals):
    evaluator = Evaluator(MODEL, bind(MODEL, Tracer(LAYOUT)), np.arange(2), journals=journals)
    for call in range(calls):
        seeds = (call + np.array([0.1, 0.2, 0.3])) / CALLS
        traces = evaluator.traces(ROWS, seeds[:, None], Controls.plain(LAYOUT, seeds))
        traces.statistics[:] = 0  # The caller may alter what it is given.
    return evaluator


def assert_same_journals(evaluator, other):
    journal = evaluator.journals()["simulate"]
    expected = other.journals()["simulate"]
    assert journal.task.tolist() == [0] * CALLS + [1] * 2 * CALLS
    assert np.array_equal(journal.theta, expected.theta)
    assert np.array_equal(journal.u_hash, expected.u_hash)
    assert np.array_equal(journal.values, expected.values)
    assert journal.values["statistics"].all()


@pytest.fixture
def held(monkeypatch):
    """An evaluator that has kept everything in memory. Later ones have room for one call."""
    evaluator = evaluator_after(CALLS, {})
    monkeypatch.setattr(recording, "HELD_BYTES", 16 * READINGS)
    return evaluator


def test_memory_does_not_grow_with_the_calls(held):
    tracemalloc.start()
    try:
        shelving = evaluator_after(CALLS, {})
        in_memory, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert in_memory < shelving.recorded_bytes / 5
    assert_same_journals(shelving, held)


def test_a_resumed_task_adds_to_its_shelved_journal(held):
    earlier = evaluator_after(CALLS // 2, {}).journals()
    assert_same_journals(evaluator_after(CALLS, earlier), held)


def test_without_a_temporary_folder_the_values_stay_in_memory(held, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    assert_same_journals(evaluator_after(CALLS, {}), held)


def test_large_records_hash_as_they_do_singly():
    records = Controls.plain(LAYOUT, np.linspace(0, 1, 25)).to_records()
    assert records.nbytes > 2 * HASHED_BYTES
    assert hash_rows(records).tolist() == [hash_rows(record[None]).item() for record in records]
