"""Pinning readings that build on each other: each follows a draw of its own, and the draws of those before it."""
