"""Cost and soundness of checkpoints."""
