"""The code that the README and the guide show is run as it is written, but with fewer simulations."""

import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import omc_mpi
from benchmarks.support.launching import ROOT
from omc_mpi.cli.main import main, make_parser

DOCS = ROOT / "docs"
GUIDE = [DOCS / page for page in re.findall(r"^- .*\((guide/.*)\)$", (DOCS / "index.md").read_text("utf-8"), re.M)]
SMALLER = {"calibrate": ["--datasets", "2", "--budget", "600"], "run": ["--particles", "200"]}
"""Options that come last, and so override a page's own."""


def blocks(page):
    """Each fenced block's language and text."""
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def arguments_of(line):
    """What follows `omc-mpi`. A launcher is left out, since it does not change the result."""
    words = shlex.split(line, comments=True)
    return words[words.index("omc-mpi") + 1 :]


def follow(page):
    for language, text in blocks(page):
        if file := re.match(r"# (\w+\.\w+)\n", text):
            Path(file[1]).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(text, {"__name__": "__main__"})
        elif language == "sh":
            for line in text.splitlines():
                if not line.startswith("make "):
                    arguments = arguments_of(line)
                    assert main(arguments + SMALLER.get(arguments[0], [])) == 0, line
        elif language == "bash":
            for line in re.findall(r"^.*\bomc-mpi .*$", text, re.MULTILINE):
                make_parser().parse_args(arguments_of(line))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    for model_file in tmp_path.glob("*.py"):
        sys.modules.pop(model_file.stem, None)


def test_the_guide(folder):
    assert set(GUIDE) == set((DOCS / "guide").glob("*.md"))
    (folder / "decay").touch(mode=0o755)  # The external program is named, but not run.
    for page in GUIDE:
        follow(page)

    decay = omc_mpi.load("decay.nc")
    low, high = decay.quantile([0.025, 0.975])
    assert ((low < decay.truth) & (decay.truth < high)).all()
    assert decay.settings["method"] == "exact" and not decay.warnings
    assert 5.5 < (decay.log_evidence - omc_mpi.load("clean.nc").log_evidence) / np.log(10) < 6.5
    assert omc_mpi.load("second.nc").observed[0] == 43
    farms = omc_mpi.load("farms.nc")
    assert abs(np.average(farms.extras["farm"][:, 5], weights=farms.weights) - 5.4) < 0.15 and not farms.warnings
    for name in ("decay.png", "decay-predictive.png", "decay-diagnostics.png", "decay-calibration/ranks.png"):
        assert (folder / name).exists()


def test_the_readme(folder):
    shutil.copytree(ROOT / "examples", "examples")
    (code,) = (text for language, text in blocks(ROOT / "README.md") if language == "python")
    assert Path("examples/influenza.py").read_text(encoding="utf-8").endswith(code)
    follow(ROOT / "README.md")

    posterior = omc_mpi.load("influenza.nc")
    assert (folder / "influenza.png").exists() and not posterior.warnings
    assert (abs(posterior.mean()[:2] - [1.735, 0.542]) < 4 * posterior.std()[:2] / np.sqrt(posterior.ess)).all()
