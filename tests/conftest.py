import compileall
import gc

import pytest
from hypothesis import settings

from benchmarks.support.launching import ROOT  # It also sets the environment, before any test starts MPI.

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


def pytest_configure():
    # Where PYTHONDONTWRITEBYTECODE is set, each of the hundreds of ranks would compile the package afresh.
    compileall.compile_dir(ROOT / "omc_mpi", quiet=2)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The libraries that the tests import last until the end, so the collector need not search them."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()
