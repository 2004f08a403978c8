"""Conduction through several phases, which may be anisotropic and resist where they touch."""
