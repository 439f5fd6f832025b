"""A tape as a differentiable function of its traced parameters.

A device makes a `CircuitFunction` of each tape. `interfaces/` wraps that as one primitive of the
user's framework, whose values and derivatives an `Evaluation` computes in numpy. `results.py` then
assembles the user's measurements from those linear quantities, inside the framework.
"""
