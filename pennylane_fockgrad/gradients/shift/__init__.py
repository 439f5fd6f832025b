"""The generalized parameter-shift rule (GPSR).

`stencil.py` works out the circuits of each derivative. Two drivers run them: `on_rows.py` as
parameter vectors on a back end, for our devices, and `on_tapes.py` as PennyLane tapes, for
`fg.gpsr`, `fg.derivative` and `fg.fourier_series`.
"""
