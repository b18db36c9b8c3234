"""Sharing out a stage's tasks and budget, and doing one rank's share."""
