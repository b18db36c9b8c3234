"""A rank's dealings with its surroundings: the launcher, MPI, threads and signals."""
