import pytest

import omc_mpi
from tests.tables import models


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def table():
    return omc_mpi.simulate(models.model, budget=3000, quiet=True)
