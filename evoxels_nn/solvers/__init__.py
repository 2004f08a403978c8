"""Iterative solvers of linear systems, and the gradients of their results."""
