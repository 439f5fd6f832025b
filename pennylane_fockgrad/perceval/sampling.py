"""Estimates from the counts of a sampler or a chip.

Shift rules hold for probabilities among all attempts. A remote platform reports only the attempts
in which a photon arrives, so its frequencies are multiplied by the share of those, which is called
`visible` here. The rest are empty runs. On a simulator that share follows from the circuit.
"""

import warnings
from collections.abc import Sequence
from functools import cache

import numpy as np

from ..errors import FockgradError, UnsupportedError
from ..model.arrays import BoolArray, FloatArray, IntArray
from ..model.circuit import Circuit
from ..model.quantities import Quantity, Samples, Tally
from ..readout.exact import Readings
from ..readout.shots import padded
from .jobs.job import Counts
from .platform import Platform
from .source_export import SourceExport
from .to_experiment import Exporter

#: Impossible runs are dropped while they are at most this share of the kept ones.
MAX_IMPOSSIBLE_SHARE = 0.01
#: Among few kept runs, this many are dropped too, unless they are over a quarter.
FEW_IMPOSSIBLE = 5


class ImpossibleRuns(Exception):
    """Too many kept runs are ones that the circuit cannot give. The message names the cause."""


def readings_of(exporter: Exporter, table: IntArray) -> Readings:
    """Return Perceval's readings as the circuit sees them, without the spare modes.

    A platform that counts photons where the circuit has a click detector gives its clicks too.
    """
    circuit, modes = exporter.circuit, exporter.modes
    largest = [min(circuit.detectors[mode].max_reading, 2**15 - 1) for mode in modes]
    return Readings(circuit, modes, np.minimum(table[:, : len(modes)], np.array(largest, np.int16)))


def keeps_empty_runs(exporter: Exporter) -> bool:
    """Say whether a run in which no photon arrives meets the circuit's conditions."""
    return bool(readings_of(exporter, np.zeros((1, exporter.n_modes), np.int16)).kept[0])


def check_sampled(circuit: Circuit, quantities: Sequence[Quantity], platform: Platform) -> None:
    """Refuse, before any job is sent, what a platform would not sample as it is written."""
    name = platform.label
    if circuit.superpositions:
        raise UnsupportedError(
            f"{name} samples, and Perceval's samplers take no FockSuperposition or "
            "FockEmbedding. Prepare it with gates, or use an exact back end such as 'SLOS'."
        )
    if SourceExport(circuit).tagged:
        raise UnsupportedError(
            f"{name} samples from a source whose photons all overlap alike, but the `overlaps` of "
            "the FockState differ. Use `indistinguishability`, or an exact back end such as 'SLOS'."
        )
    if circuit.until_success:
        raise UnsupportedError(
            f"{name} counts attempts, but this circuit's `shots` count successful runs. Pass "
            "`postselect_mode='hw-like'` to the QNode, or use an exact back end such as 'SLOS'."
        )
    if not platform.resolves_number:
        read = circuit.measured(mode for quantity in quantities for mode in quantity.modes)
        counted = {*read, *(h.mode for h in circuit.heralds if h.reading)} - circuit.unresolved
        if wires := [circuit.wires[mode] for mode in sorted(counted & circuit.lit)]:
            raise FockgradError(
                f"{name} has detectors that do not resolve photon number, which changes the "
                f"shift rules. Add `fg.Threshold(wires={wires})` before heralds and readout."
            )


def exporter_for(circuit: Circuit, parameters: FloatArray, platform: Platform) -> Exporter:
    """Return the exporter that runs all these parameter vectors in the fewest jobs."""
    exporter, name = Exporter(circuit, platform.target), platform.label
    varies = len(set(map(exporter.transmittance, parameters))) > 1
    if platform.target != "hardware":
        tapped = Exporter(circuit, platform.target, tap_sources=True)
        fits = tapped.n_modes <= platform.limit("max_mode_count")
        return tapped if varies and platform.remote and fits else exporter
    if keeps_empty_runs(exporter):
        raise FockgradError(
            f"{name} is hardware, whose shots each hold at least one photon, but this circuit "
            "keeps the runs in which no photon arrives, so its results would be biased. Add a "
            "`fg.PostSelect` or `fg.Herald` that needs a photon."
        )
    if exporter.taps:
        raise UnsupportedError(
            f"{name} is hardware, which cannot apply a Loss that differs between paths. Keep "
            "one fixed `fg.Loss` on all wires, to describe the machine's own."
        )
    if varies:
        raise UnsupportedError(
            f"{name} is hardware, so the `transmission` of a Loss cannot be trained or varied. "
            "Make it a constant."
        )
    if circuit.driven_sources:
        raise UnsupportedError(
            f"{name} is hardware, so the `indistinguishability`, `g2` and `brightness` of its "
            "source cannot be trained or varied. Make them constants, and fit them to its counts "
            "on 'fockgrad.fock'."
        )
    return exporter


def visible_share(exporter: Exporter, parameters: FloatArray, platform: Platform) -> float:
    """Return the share of attempts that the platform reports, if the circuit describes it.

    It is 0 if no attempt holds a photon, since then there is nothing to run.
    """
    nonempty = exporter.nonempty(parameters)
    return nonempty if platform.min_photons else float(nonempty > 0)


def reported_share(counts: Sequence[Counts]) -> float | None:
    """Return the platform's own estimate of the visible share, averaged over `counts`."""
    known = [each for each in counts if each.performance is not None and each.total]
    if not known:
        return None
    figures = np.array([each.performance for each in known], float)
    return min(float(np.average(figures, weights=[each.total for each in known])), 1.0)


def without_impossible(exporter: Exporter, counts: Sequence[Counts], name: str) -> list[Counts]:
    """Drop the kept runs with a number of photons that the circuit cannot give, with a warning.

    Many of them show noise for which the shift rules were not planned, and are an error.
    """
    circuit, cleaned = exporter.circuit, []
    most, least = circuit.emitted[0], circuit.emitted[-1] * (circuit.loss_model == "none")
    least = min(least, 1) if circuit.unresolved else least
    kept = too_many = too_few = 0
    for each in counts:
        readings = readings_of(exporter, each.readings)
        totals = readings.table.sum(axis=1)
        above: BoolArray = readings.kept & (totals > most)
        below: BoolArray = readings.kept & (totals < least)
        kept += int(each.counts[readings.kept].sum())
        too_many += int(each.counts[above].sum())
        too_few += int(each.counts[below].sum())
        cleaned.append(each.only(~(above | below)))
    if not (impossible := too_many + too_few):
        return cleaned
    if too_many >= too_few:
        seen, cause = f"more than {most}", "Dark counts or a source with `g2` do that"
        cure = "Give `fg.FockState` the source's `g2`"
    else:
        seen, cause = f"fewer than {least}", "Loss does that"
        cure = "Describe the platform's loss with `fg.Loss`"
    text = (
        f"{name} detected {seen} photon(s), which this circuit cannot give, in {impossible} of "
        f"{kept} kept runs. {cause}."
    )
    if impossible > max(MAX_IMPOSSIBLE_SHARE * kept, min(FEW_IMPOSSIBLE, kept / 4)):
        raise ImpossibleRuns(
            f"{text} They are too many to drop. {cure}, or discard such runs with `fg.PostSelect`."
        )
    warnings.warn(f"{text} These impossible runs were dropped.", stacklevel=2)
    return cleaned


def shows_runs(quantities: Sequence[Quantity]) -> bool:
    """Say whether any of `quantities` gives the runs themselves, as samples or as counts."""
    return any(isinstance(quantity, Samples | Tally) for quantity in quantities)


def _at_most(counts: IntArray, shots: int, rng: np.random.Generator) -> IntArray:
    """Return `counts` with random runs taken out, so that no more than `shots` are left."""
    total = int(counts.sum())
    if total <= shots:
        return counts
    spare = rng.choice(total, total - shots, replace=False)
    outcomes = np.searchsorted(np.cumsum(counts), spare, side="right")
    return counts - np.bincount(outcomes, minlength=len(counts))


def estimates(
    exporter: Exporter,
    quantities: Sequence[Quantity],
    counts: Counts,
    shots: int,
    visible: float,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Return each quantity of one circuit, from its counts.

    Samples and counts of a simulator are attempts, so for them the empty runs are put back at
    random, and take the place of as many of the others. Only samples are laid out run by run.
    """
    empty = np.zeros((1, exporter.n_modes), counts.readings.dtype)
    readings = readings_of(exporter, np.vstack([counts.readings, empty]))
    tally = np.append(counts.counts, 0)
    weights = np.append(counts.counts / max(counts.total, 1) * visible, 1 - visible)
    if shows_runs(quantities):
        tally[:-1] = runs = _at_most(counts.counts, shots, rng)
        if exporter.target != "hardware":
            tally[:-1] = rng.binomial(runs, visible)
            tally[-1] = (runs.sum() if visible else shots) - tally.sum()
            weights = tally / max(tally.sum(), 1)  # So that the other results agree with them.

    @cache
    def order() -> IntArray:
        return rng.permutation(np.repeat(np.arange(len(tally), dtype=np.int32), tally))

    def estimate(quantity: Quantity) -> np.ndarray:
        if isinstance(quantity, Samples):
            table = readings.table[:, readings.columns(quantity.modes)]
            return padded(quantity, table[order()], readings.kept[order()])
        if isinstance(quantity, Tally):
            return readings.linear_map(quantity).apply(tally[None])[0].round().astype(np.int64)
        return readings.linear_map(quantity).apply(weights[None])[0]

    return list(map(estimate, quantities))
