"""Testing an inference on data whose truth is known, and comparing models by their evidence."""
