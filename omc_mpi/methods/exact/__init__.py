"""The posterior at ε = 0 for any number of statistics. docs/methods/exact.md has the derivation."""
