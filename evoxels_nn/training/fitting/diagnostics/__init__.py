"""Whether a fit can be believed: what its residuals show, its pictures, and repeated fits."""
