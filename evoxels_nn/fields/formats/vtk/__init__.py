"""VTK image data, in which the last array axis is x.

We parse these ourselves: for a cut file, VTK's own readers often give wrong values and no error.
"""
