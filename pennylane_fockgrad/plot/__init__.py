"""Pictures of circuits and their results. Each takes an optional `ax` and returns the axes.

`circuit` draws a QNode as an interferometer, `distribution` its outcomes, and `spectrum` and
`curve` its dependence on one parameter. They need matplotlib, which is imported at the first
drawing.
"""

from .charts import curve, distribution, spectrum
from .interferometer import circuit

__all__ = ["circuit", "curve", "distribution", "spectrum"]
