"""Linear elasticity: the element, its solver, and the layers."""
