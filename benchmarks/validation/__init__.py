"""Whether `calibrate`, `compare` and the predictive check give the right verdicts."""
