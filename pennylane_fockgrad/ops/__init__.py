"""What users write in a QNode: sources, gates, meshes, loss, detectors and observables.

These are PennyLane operators that check their arguments and describe themselves in the terms of
`model`. They simulate nothing. A new gate is a subclass of `base.Gate`, exported from the package.
"""
