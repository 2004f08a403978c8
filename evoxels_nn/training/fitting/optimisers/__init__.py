"""The optimisers of a fit, and the Lightning hooks that drive them."""
