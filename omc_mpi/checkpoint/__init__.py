"""What a run keeps on disk, and whether a command may continue it. docs/reference/checkpoints.md describes it."""
