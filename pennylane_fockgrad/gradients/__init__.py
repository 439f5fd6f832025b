"""Derivatives of a circuit's results. Nothing here sees a simulator, only a `Backend`.

Start at `method.py`, the table of gradient methods, and `base.py`, their interface. The generalized
parameter-shift rule (GPSR) is in `shift/`: `rules.py` chooses each parameter's rule, and
`shift/stencil.py` turns it into the circuits that a plan prints and a device runs. Edge shifts
are in `edge/`.
"""
