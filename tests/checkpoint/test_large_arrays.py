"""Large arrays take little room: plans share them, and repetitive ones are compressed."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from omc_mpi.checkpoint import archive
from omc_mpi.checkpoint.folder import Checkpoint
from omc_mpi.checkpoint.plans import Plans
from omc_mpi.inference.stages import Method

NOISE = np.random.default_rng(0).random((200, 100))


@dataclass(frozen=True)
class Table:
    columns: list[np.ndarray]


def first(name, *columns, warn=pytest.fail):
    plans = Plans(Checkpoint(Path(), warn), Method, on_setting_aside=pytest.fail)
    return plans.first(name, Table(list(columns)))


def bytes_on_disk():
    return sum(path.stat().st_size for path in Path().iterdir())


def test_plans_share_one_record_of_an_array_and_its_copy():
    saved = [first(f"stage{number}.plan", NOISE) for number in range(5)]
    assert bytes_on_disk() < 2.1 * NOISE.nbytes
    again = first("stage3.plan", NOISE + 1)
    assert again.digest == saved[3].digest
    assert np.array_equal(again.plan.columns[0], NOISE)


def test_arrays_with_the_same_bytes_keep_their_shapes_types_and_orders():
    columns = [NOISE, NOISE.reshape(100, 200), NOISE.view(np.int64), np.asfortranarray(NOISE)]
    first("stage.plan", *columns)
    for read, column in zip(first("stage.plan").plan.columns, columns, strict=True):
        assert (read.dtype, read.strides) == (column.dtype, column.strides)
        assert np.array_equal(read, column)


@pytest.mark.parametrize("damaged", ["*.array.record", "*.array.*"])
def test_a_damaged_array_is_mended(damaged):
    saved = first("stage.plan", NOISE)
    for path in Path().glob(damaged):
        path.write_bytes(b"cut")
    warnings = []
    assert first("stage.plan", NOISE, warn=warnings.append).digest == saved.digest
    assert "is damaged" in warnings[0]
    assert np.array_equal(first("stage.plan").plan.columns[0], NOISE)


def test_a_repetitive_array_is_compressed():
    blank = np.full((10, 100_000), np.nan)
    archive.write(Path("file"), {"whole": blank, "chunks": archive.Chunks([blank, blank]), "noise": NOISE})
    assert bytes_on_disk() < NOISE.nbytes + blank.nbytes / 20
    read = archive.read(Path("file"))
    assert read["whole"].tobytes() * 2 == read["chunks"].tobytes() == blank.tobytes() * 2
    assert np.array_equal(read["noise"], NOISE)
