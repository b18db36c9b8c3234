"""Seeing the draws that a simulator makes from its generator, and choosing their values."""
