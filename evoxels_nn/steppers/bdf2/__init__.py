"""The variable-step BDF2 behind `Adaptive(method="bdf2")`.

`scheme` is one step on the device, `control` chooses the steps on the host, and `march` joins them.
"""
