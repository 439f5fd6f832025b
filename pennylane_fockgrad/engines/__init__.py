"""Simulation algorithms: arrays in, arrays out, and no PennyLane.

Start at `base`, which holds the two interfaces. `select` lists the engines and picks one, and
`simulator` is the back end that runs it.
"""
