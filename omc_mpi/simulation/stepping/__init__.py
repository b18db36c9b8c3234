"""Taking many copies of a `Steps` model through one time, with the draws behind its readings steered."""
