"""TIFF in its dialects, and single pictures, alone or as the slices of a volume."""
