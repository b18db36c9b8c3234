"""Where statistics are smooth in θ and the noise, Newton's method moves both until they equal the data."""
