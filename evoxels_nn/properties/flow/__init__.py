"""Slow viscous flow: the staggered grid, its solver, and the layers."""
