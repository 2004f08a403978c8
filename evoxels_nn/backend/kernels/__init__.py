"""The CPU's own kernels: their C++ sources, how they are built, and how they are called."""
