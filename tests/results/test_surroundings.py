"""Results in a real Jupyter kernel, on a file system with no locks, and without POSIX."""

import base64
import os
import shutil
import subprocess
import sys

import nbformat
import numpy as np
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

from benchmarks.support.launching import ROOT, python
from tests.posteriors import made_up
from tests.results.test_results import SAMPLE

NO_LOCKS = "#include <errno.h>\nint flock(int file, int operation) { errno = ENOLCK; return -1; }\n"
ROUND_TRIP = """
import os, sys, omc_mpi

before = dict(os.environ)
first = omc_mpi.load(sys.argv[1])
first.save("copy.nc")
assert (omc_mpi.load("copy.nc").theta == first.theta).all()
assert "HDF5_USE_FILE_LOCKING" not in os.environ and dict(os.environ) == before

import netCDF4

try:
    netCDF4.Dataset("copy.nc")
except OSError:
    print("locks fail")
"""
WITHOUT_POSIX = """
import sys, types

sys.modules.update(dict.fromkeys(["fcntl", "resource", "termios", "pwd", "grp"]))
sys.modules["omc_mpi"] = package = types.ModuleType("omc_mpi")  # The reader alone, without what runs a model.
package.__path__ = [sys.argv[2]]
from omc_mpi.results import plots, posterior

print(posterior.load(sys.argv[1])._repr_html_())
"""


def test_the_notebook_shows_tables_and_pictures_in_a_fresh_kernel(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(ROOT / "tests" / "results" / "notebook.ipynb", as_version=4)
    kernel = AsyncKernelManager(ip="127.0.0.1")
    kernel.kernel_spec.argv[0] = sys.executable
    client = NotebookClient(notebook, kernel, timeout=240, resources={"metadata": {"path": tmp_path}})
    client.execute(cleanup_kc=True)
    shown = {cell.id: [output.data for output in cell.outputs if "data" in output] for cell in notebook.cells}
    assert "<td>rate</td>" in shown["table"][-1]["text/html"] and "<th>weight</th>" in shown["pandas"][0]["text/html"]
    for cell in ("plot", "plot-after-pyplot"):
        (picture,) = shown[cell]
        assert base64.b64decode(picture["image/png"]).startswith(b"\x89PNG")


def test_names_and_warnings_stay_text_in_a_notebook():
    shown = made_up(np.ones((2, 1)), names=("<b>",), warnings=("<script>",))._repr_html_()
    assert "&lt;b&gt;" in shown and "&lt;script&gt;" in shown and "<script>" not in shown


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs LD_PRELOAD and a C compiler")
def test_files_work_without_locks_and_the_environment_is_left_as_it_was(tmp_path):
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", "no_locks.so"],
        input=NO_LOCKS.encode(),
        cwd=tmp_path,
        check=True,
    )
    environment = {name: value for name, value in os.environ.items() if name != "HDF5_USE_FILE_LOCKING"}
    done = python("-c", ROUND_TRIP, SAMPLE, cwd=tmp_path, env=environment | {"LD_PRELOAD": "./no_locks.so"})
    assert done.stdout == "locks fail\n", done.stderr


def test_reading_a_file_needs_no_posix_module(tmp_path):
    done = python("-c", WITHOUT_POSIX, SAMPLE, ROOT / "omc_mpi", cwd=tmp_path)
    assert "<td>σ</td>" in done.stdout, done.stderr
