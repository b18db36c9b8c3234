"""`sample(ranks=N)`: a notebook or a plain script starts ranks on its own machine, and waits for their result."""
