"""Accuracy and cost of the methods."""
