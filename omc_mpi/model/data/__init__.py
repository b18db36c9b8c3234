"""Observed statistics, from files as people save them."""
