"""Measures of shape, which take no solve."""
