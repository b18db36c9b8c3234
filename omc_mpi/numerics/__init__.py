"""Arrays, linear algebra, random numbers and weights. It knows nothing of models."""
