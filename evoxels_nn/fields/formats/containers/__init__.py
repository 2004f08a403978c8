"""Files that hold several named arrays: HDF5 in its dialects, Zarr, NumPy and MATLAB."""
