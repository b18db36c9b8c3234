"""`--method auto`: a short survey ranks the methods that suit the model, and the first whose pilot works is run."""
