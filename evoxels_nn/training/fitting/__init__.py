"""Learning coefficients and laws from data, and how well the data determine them."""
