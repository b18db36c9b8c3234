"""The search for the modes of a posterior whose likelihood can be computed."""
