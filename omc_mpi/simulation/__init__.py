"""Calling the user's code: loading it, checking it, and counting and recording every call."""
