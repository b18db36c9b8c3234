"""What the methods and `check` share."""
