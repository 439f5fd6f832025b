"""How the results can depend on each parameter, which decides how many circuits its gradient takes.

`frequencies.spectra` is the entry point. It combines the light cones of each parameter
(`light_cones`) with what the measurements read (`degree`). Only a circuit's structure is used,
never a value, and every answer is an upper bound: one too high costs circuits, and one too low
gives a wrong gradient.
"""
