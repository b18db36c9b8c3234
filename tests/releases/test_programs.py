"""A program written against a release keeps working."""

from pathlib import Path

import pytest

from benchmarks.support.launching import python


@pytest.mark.parametrize("program", sorted(Path(__file__).parent.glob("program_*.py")), ids=lambda path: path.stem)
def test_a_released_program_runs(program, tmp_path):
    result = python(program, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
