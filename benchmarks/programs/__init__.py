"""Small simulators that nobody chose, each with a right answer that owes nothing to `omc_mpi`."""
