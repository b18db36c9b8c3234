"""Making simulations: each is counted and recorded, and a failure becomes a miss."""
