"""Integrating over latent draws group by group. Given θ the groups are independent, so one simulation serves all."""
