"""Telling an impossible herald from an unlucky one."""

import numpy as np

from ..errors import HeraldError
from ..gradients.shift.on_rows import Arrays
from .function import Job


def check_success(job: Job, rows: np.ndarray, outputs: Arrays) -> None:
    """Refuse conditional results at the user's own parameters, if no run is kept."""
    if not job.needs_success:
        return
    kinds = {measurement.kind for measurement in job.lowered.measurements} - {"success"}
    success = outputs[-2][..., 0].min(axis=1)
    doubtful = success < 1e-9
    if not doubtful.any():
        return
    exact = None if job.shots else success[doubtful]
    impossible = job.backend.impossible(job.circuit, job.quantities, rows[doubtful], exact)
    wires = job.circuit.wires
    shown = job.circuit.heralds[:8] + job.circuit.post_selections[:8]
    conditions = [condition.describe(wires) for condition in shown]
    if impossible.any():
        raise HeraldError(
            f"The heralds and post-selections ({', '.join(conditions)}) are impossible at these "
            "parameters: their probability is 0, up to rounding. Change the `pattern` or the "
            "parameters; `fg.success_probability()` alone can always be measured."
        )
    if not success.all() and not kinds <= {"sample", "counts"}:
        raise HeraldError(
            f"None of the `shots` = {list(job.shots)} met the heralds and post-selections "
            f"({', '.join(conditions)}), so there is no estimate. Shots count attempts: "
            "take many more than 1 / `fg.success_probability()`."
        )
