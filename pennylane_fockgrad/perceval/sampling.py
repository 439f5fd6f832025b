"""Estimates from the counts of a sampler or a chip.

Shift rules hold for probabilities among all attempts. A remote platform reports only the attempts
in which a photon arrives, so its frequencies are multiplied by the share of those, which is called
`visible` here. The rest are empty runs. On a simulator that share follows from the circuit.
"""

import warnings
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from math import inf, prod

import numpy as np

from ..errors import FockgradError, UnsupportedError
from ..model.arrays import BoolArray, FloatArray, IntArray
from ..model.circuit import Circuit
from ..model.detectors import NUMBER_RESOLVING, Detector
from ..model.quantities import Quantity, Samples, Tally
from ..readout.exact import Readings
from ..readout.response import split_runs
from ..readout.shots import padded
from .detectors import dark_count_of, efficiency_of, is_modelled, without_noise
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

    A platform that counts photons where the circuit has a click detector gives its clicks too. The
    columns of the `modelled` modes still hold photons.
    """
    circuit, modes = exporter.circuit, exporter.modes
    caps = (inf if m in exporter.modelled else circuit.detectors[m].max_reading for m in modes)
    largest = [min(cap, 2**15 - 1) for cap in caps]
    return Readings(circuit, modes, np.minimum(table[:, : len(modes)], np.array(largest, np.int16)))


def keeps_empty_runs(exporter: Exporter) -> bool:
    """Say whether a run in which no photon arrives meets the circuit's conditions."""
    return bool(readings_of(exporter, np.zeros((1, exporter.n_modes), np.int16)).kept[0])


def adds_dark_counts(exporter: Exporter) -> bool:
    """Say whether dark counts are drawn here, so that a simulator's empty runs need not stay so."""
    return any(dark_count_of(exporter.circuit.detectors[mode]) for mode in exporter.modelled)


def _check_detectors(circuit: Circuit, quantities: Sequence[Quantity], platform: Platform) -> None:
    """Refuse to read photon numbers from a platform whose detectors do not resolve them."""
    name, hardware = platform.label, platform.target == "hardware"
    read = circuit.measured(mode for quantity in quantities for mode in quantity.modes)
    modes = sorted({*read, *(h.mode for h in circuit.heralds if h.reading)} & circuit.lit)

    def wires_where(test: Callable[[Detector], bool]) -> list[Hashable]:
        return [circuit.wires[mode] for mode in modes if test(circuit.detectors[mode])]

    def too_fine(detector: Detector) -> bool:
        if platform.only_clicks:
            return detector.max_reading > 1
        return without_noise(detector).exact_photons(1) == 1

    if wires := wires_where(lambda detector: detector.resolves_number):
        raise FockgradError(
            f"{name} has detectors that do not resolve photon number, which changes the "
            f"shift rules. Add `fg.Threshold(wires={wires})` before heralds and readout."
        )
    if not hardware and (wires := wires_where(is_modelled)):
        raise UnsupportedError(
            f"{name} simulates detectors that do not resolve photon number, but the Detector on "
            f"wires {wires} needs that number. Use an `fg.Loss` and then an `fg.Threshold`."
        )
    if wires := wires_where(too_fine):
        raise FockgradError(
            f"{name} has detectors that do not resolve photon number as finely as the Detector on "
            f"wires {wires}. Give it the machine's `pixels`, which is 1 for click detectors."
        )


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
        _check_detectors(circuit, quantities, platform)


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
    if len(found := {efficiency_of(circuit.detectors[mode]) for mode in circuit.lit}) > 1:
        raise UnsupportedError(
            f"{name} is hardware, whose shots each hold a detection. With the `efficiency` values "
            f"{sorted(found)}, the share of such runs would change from shift to shift, and bias "
            "the gradient. Give all the wires a Detector with the same efficiency."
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
    if exporter.target == "hardware":  # There a dark count makes a run visible too.
        quiet = prod(1 - dark_count_of(detector) for detector in exporter.circuit.detectors)
        nonempty += (1 - nonempty) * (1 - quiet)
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
    applied = [  # The detectors that the platform's readings have been through.
        NUMBER_RESOLVING if m in exporter.modelled else circuit.detectors[m] for m in exporter.modes
    ]
    least *= all(efficiency_of(detector) == 1 for detector in applied)
    may_be_dark = np.array([dark_count_of(detector) > 0 for detector in applied])
    kept = too_many = too_few = 0
    for each in counts:
        readings = readings_of(exporter, each.readings)
        totals = readings.table.sum(axis=1)
        dark = (readings.table[:, may_be_dark] > 0).sum(axis=1)
        # Photons that are yet to meet their detectors may or may not be kept.
        rows = np.ones(len(totals), bool) if exporter.modelled else readings.kept
        above: BoolArray = rows & (totals - dark > most)
        below: BoolArray = rows & (totals < least)
        kept += int(each.counts[rows].sum())
        too_many += int(each.counts[above].sum())
        too_few += int(each.counts[below].sum())
        cleaned.append(each.only(~(above | below)))
    if not (impossible := too_many + too_few):
        return cleaned
    if too_many >= too_few:
        seen, cause = f"more than {most}", "Dark counts or a source with `g2` do that"
        cure = "Give `fg.FockState` the source's `g2` or `fg.Detector` its `dark_count`"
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


def _detected(
    photons: Readings,
    tally: IntArray,
    weights: FloatArray,
    modelled: Sequence[int],
    rng: np.random.Generator,
) -> tuple[Readings, IntArray, FloatArray]:
    """Draw what the detectors of the `modelled` modes read in the runs that `tally` counts.

    Each row's weight is shared among its runs. A row with none, as the empty one may be, keeps it.
    """
    circuit, table, runs = photons.circuit, photons.table, np.maximum(tally, 1)
    origin, per_run = np.arange(len(table)), weights / runs
    for mode, column in zip(modelled, photons.columns(modelled)):
        rows, table, runs = split_runs(circuit.detectors[mode], table, column, runs, rng)
        origin = origin[rows]
    readings = Readings(circuit, photons.modes, table)
    return readings, runs * (tally > 0)[origin], runs * per_run[origin]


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
    random, and take the place of as many of the others. So they are too if dark counts must be
    drawn for them. Only samples are laid out run by run.
    """
    empty = np.zeros((1, exporter.n_modes), counts.readings.dtype)
    readings = readings_of(exporter, np.vstack([counts.readings, empty]))
    tally = np.append(counts.counts, 0)
    weights = np.append(counts.counts / max(counts.total, 1) * visible, 1 - visible)
    if shows_runs(quantities) or adds_dark_counts(exporter):
        tally[:-1] = runs = _at_most(counts.counts, shots, rng)
        if exporter.target != "hardware":
            tally[:-1] = rng.binomial(runs, visible)
            tally[-1] = (runs.sum() if visible else shots) - tally.sum()
            weights = tally / max(tally.sum(), 1)  # So that the other results agree with them.
    if exporter.modelled:
        readings, tally, weights = _detected(readings, tally, weights, exporter.modelled, rng)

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
