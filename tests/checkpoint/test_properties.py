"""Laws of dealing, budget waves, journals and checkpoint files."""

import json
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from omc_mpi.checkpoint import archive
from omc_mpi.checkpoint.parts import Part, Tally
from omc_mpi.errors import InputError
from omc_mpi.runtime.work.budget import NO_WAVE, next_wave
from omc_mpi.runtime.work.dealing import deal
from omc_mpi.runtime.work.forecast import Forecast
from omc_mpi.simulation.evaluation.journal import Journal, Replay, longest

plain_arrays = arrays.arrays(
    st.sampled_from(["?", "i1", "i4", "i8", "f4", "f8"]), arrays.array_shapes(min_dims=0, min_side=0)
)
json_values = st.recursive(st.none() | st.integers() | st.floats(allow_nan=False) | st.text(), st.lists, max_leaves=4)
journal_lengths = st.lists(st.integers(0, 5), min_size=4, max_size=4)


@given(st.integers(0, 300), st.integers(1, 40), st.booleans())
def test_every_task_is_dealt_once_and_evenly(count, ranks, weighed):
    effort = np.random.default_rng(count).integers(0, 50, count) if weighed else None
    blocks = deal(count, ranks, effort)
    assert sorted(np.concatenate(blocks)) == list(range(count))
    assert len(blocks) == ranks and np.ptp([len(block) for block in blocks]) <= 1
    assert all((np.diff(block) > 0).all() for block in blocks)
    if weighed:
        assert np.ptp([effort[block].sum() for block in blocks]) <= effort.max(initial=0)
    else:
        assert all((block // ranks == np.arange(len(block))).all() for block in blocks)


@given(
    st.lists(st.integers(0, 8) | st.integers(0, 500), min_size=1, max_size=60),
    st.integers(0, 4000),
    st.integers(1, 40),
    st.sampled_from([1.1, 3]),
)
def test_waves_never_pass_the_budget_and_use_it_up(costs, budget, typical, margin):
    costs, wave = np.array(costs), NO_WAVE
    spent, done = np.zeros_like(costs), np.zeros(len(costs), bool)
    while not done.all():
        paused = wave.without(done)
        forecast = Forecast.of(costs[done], paused.allowance) if wave.opened else Forecast(typical, margin)
        wave = next_wave(paused, spent[paused.tasks], len(costs), budget - spent.sum(), forecast)
        if wave is None:
            assert spent.sum() == budget
            break
        assert (wave.allowance >= spent[wave.tasks]).all()
        assert spent.sum() + (wave.allowance - spent[wave.tasks]).sum() <= budget
        spent[wave.tasks] = np.minimum(costs[wave.tasks], wave.allowance)
        done[wave.tasks] = costs[wave.tasks] <= wave.allowance
    assert done.all() or costs.sum() >= budget


def journal_of(lengths):
    """Task t's k-th call is at θ = k, and gives 10 t + k."""
    task = np.repeat(np.arange(len(lengths)), lengths)
    turn = np.concatenate([np.arange(length, dtype=float) for length in lengths])
    return Journal(task, turn[:, None], np.ones(len(task), np.uint64), (10 * task + turn)[:, None])


@given(st.lists(journal_lengths, min_size=1, max_size=4))
def test_each_task_keeps_its_longest_journal(versions):
    merged = longest([{"simulate": journal_of(lengths)} for lengths in versions])["simulate"]
    assert merged.values.tolist() == journal_of(np.max(versions, axis=0)).values.tolist()


@given(journal_lengths, st.lists(st.lists(st.integers(0, 3), min_size=1, max_size=6), max_size=6))
def test_a_replay_answers_the_recorded_calls_however_they_are_grouped(lengths, requests):
    replay, asked = Replay(journal_of(lengths)), []
    for rows in requests:
        turns = np.array([(asked + rows[:position]).count(row) for position, row in enumerate(rows)], float)
        asked, rows, values = asked + rows, np.array(rows), np.full((len(rows), 1), np.nan)
        known = replay.fill(rows, turns[:, None], np.ones(len(rows), np.uint64), values)
        assert (known == (turns < np.take(lengths, rows))).all()
        assert (values[known, 0] == (10 * rows + turns)[known]).all()


@given(st.lists(st.tuples(st.sets(st.integers(0, 3), min_size=1), journal_lengths), min_size=1, max_size=4))
def test_saved_parts_count_each_simulation_once(parts):
    tally = Tally(4)
    for finished, lengths in parts:
        tasks = np.array(sorted(finished))
        batch = {"_task": tasks, "_spent": 0 * tasks + 7, "_failures": 0 * tasks, "_derivatives": 0 * tasks}
        part = Part([batch | {"value": 2 * tasks}], [{"simulate": journal_of(lengths)}])
        tally.add(Part.unpacked(through_file(part.packed())))
    done = np.isin(np.arange(4), [task for finished, _ in parts for task in finished])
    assert tally.counts()[0] == np.where(done, 7, np.max([lengths for _, lengths in parts], axis=0)).sum()
    assert tally.fair_part()["value"].tolist() == [2 * task for task in range(4) if done[: task + 1].all()]


def through_file(content, damage=bytes):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "file")
        archive.write(path, content)
        path.write_bytes(damage(path.read_bytes()))
        return archive.read(path)


def assert_same_content(read, content):
    assert read.keys() == content.keys()
    for name, value in content.items():
        if isinstance(value, np.ndarray):
            assert (read[name].dtype, read[name].shape) == (value.dtype, value.shape)
            assert read[name].tobytes() == value.tobytes()
        else:
            assert read[name] == value


@given(st.dictionaries(st.text().filter(archive.ARRAY.__ne__), plain_arrays | json_values, max_size=4))
def test_a_file_gives_back_what_was_written(content):
    read = through_file(content)
    assert_same_content(read, content)
    assert archive.digest(read) == archive.digest(content)


def test_chunks_are_saved_in_a_type_that_holds_them_all():
    chunks = archive.Chunks([np.array([255], np.uint8), np.array([70_000, 1], np.uint32)])
    assert through_file({"joined": chunks})["joined"].tolist() == [255, 70_000, 1]


def test_no_altered_byte_and_no_cut_goes_unnoticed():
    content = {"values": np.arange(3.0), "name": "text"}
    archive.write(Path("file"), content)
    whole = Path("file").read_bytes()
    for position in range(len(whole)):
        Path("file").write_bytes(whole[:position])
        with pytest.raises(archive.Damaged):
            archive.read(Path("file"))
        Path("file").write_bytes(whole[:position] + bytes([whole[position] ^ 0x11]) + whole[position + 1 :])
        try:
            read = archive.read(Path("file"))
        except archive.Damaged:
            continue
        assert_same_content(read, content)  # Some bytes, such as the zip's dates, do not matter.


def test_a_pickle_is_never_loaded_and_a_newer_format_is_refused():
    def write(version):
        with zipfile.ZipFile("file", "w") as file:
            file.writestr(archive.HEADER, json.dumps({"format_version": version, "content": {archive.ARRAY: 0}}))
            with file.open("0.npy", "w") as member:
                np.save(member, np.array([{}], object))

    write(archive.FORMAT_VERSION)
    with pytest.raises(archive.Damaged, match="allow_pickle"):
        archive.read(Path("file"))
    write(archive.FORMAT_VERSION + 1)
    with pytest.raises(InputError, match="newer"):
        archive.read(Path("file"))
