"""Training networks that stand in for a step or for a property."""
