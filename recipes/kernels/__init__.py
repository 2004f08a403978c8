"""The CUDA kernels of our layers, generated, built and run on a machine without a GPU."""
