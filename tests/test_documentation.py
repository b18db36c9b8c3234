"""The code that the tutorial and the README show is run as it is written."""

import re
import shlex

import numpy as np

import omc_mpi
from benchmarks.support.launching import ROOT, omc, python
from omc_mpi.cli.main import main


def blocks(page):
    """Each fenced block's language and text."""
    return re.findall(r"^```(\w*)\n(.*?)^```$", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run_command(line, folder):
    match shlex.split(line):
        case ["omc-mpi", *arguments]:
            assert main(arguments) == 0, line
        case ["mpirun", "-n", ranks, "omc-mpi", *arguments]:
            result = omc(*arguments, cwd=folder, ranks=ranks)
            assert result.returncode == 0, result.stderr
        case _:
            raise AssertionError(f"This test cannot run {line!r}.")


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, text in blocks("docs/tutorial.md"):
        if file := re.match(r"# (\w+\.\w+)\n", text):
            (tmp_path / file[1]).write_text(text)
        elif language == "python":
            exec(text, {})
        elif language == "sh":
            for line in text.splitlines():
                run_command(line, tmp_path)
        elif options := re.match(r"OPTIONS=\((.*)\)", text):  # The cluster job's, at a size for a test.
            run_command(f"omc-mpi run {options[1]} --particles 20", tmp_path)

    practice, measured = omc_mpi.load("bead.nc"), omc_mpi.load("measured.nc")
    low, high = practice.quantile([0.005, 0.995])
    assert ((low < practice.truth) & (practice.truth < high)).all()
    assert not practice.warnings and not measured.warnings
    assert measured.observed.tolist() == [-0.25, -1.10] and measured.truth is None
    assert len(np.loadtxt("particles.csv", delimiter=",", skiprows=1)) == np.count_nonzero(measured.weights)
    for name in ("bead.png", "bead-predictive.png", "bead-diagnostics.png", "cluster.nc"):
        assert (tmp_path / name).exists()


def test_the_readme(tmp_path):
    code = [text for language, text in blocks("README.md") if language == "python"]
    assert code, "The README shows no Python."
    (tmp_path / "readme.py").write_text("\n".join(code), encoding="utf-8")
    result = python("readme.py", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
