"""The machine: transforms, native kernels, buffers, when to compile, and torch's private hooks.

No other package knows a private name of torch, a device's quirks or an instruction set.
"""
