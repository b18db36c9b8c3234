"""Testing a simulator before a run relies on it, and measuring how finely it resolves θ."""
