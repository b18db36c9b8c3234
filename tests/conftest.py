from hypothesis import settings

import benchmarks.support.launching  # noqa: F401  (It sets the environment, before any test starts MPI.)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")
