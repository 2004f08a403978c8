"""A run of a built-in equation on an image, with its frames, its history and its pictures."""
