"""What a run keeps on disk, and whether a command may continue it. docs/checkpoints.md describes it."""
