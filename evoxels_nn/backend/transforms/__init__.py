"""Real, orthogonal spectral transforms and filters, on any device."""
