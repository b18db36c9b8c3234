import contextlib

import pytest

pytest.register_assert_rewrite("tests.runtime.harness")

from tests.runtime.harness import sample  # noqa: E402


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def fresh(tmp_path_factory):
    """The result of an unbroken run, whose calls the test's own count does not see. Tests share it."""
    results = {}

    def run(rig=None, **options):
        if (key := repr((rig or {}, sorted(options.items())))) not in results:
            with contextlib.chdir(tmp_path_factory.mktemp("fresh")):
                results[key] = sample(rig, output=None, quiet=True, **options)
        return results[key]

    return run


@pytest.fixture(scope="session")
def unbroken(fresh):
    return fresh()
