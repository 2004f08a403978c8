"""The steady state of any equation."""
