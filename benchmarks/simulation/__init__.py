"""Kinds of simulator."""
