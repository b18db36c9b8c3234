"""A posterior's figures, and their tables in text and HTML."""
