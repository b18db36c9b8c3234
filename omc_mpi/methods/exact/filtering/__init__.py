"""`exact` for a `Steps` model: the likelihood at each θ comes from a particle filter that pins every reading."""
