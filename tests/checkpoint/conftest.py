from tests.runtime.conftest import fresh, in_own_folder, unbroken  # noqa: F401
