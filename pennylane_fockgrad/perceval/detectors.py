"""Detectors, from Perceval's models to ours and back.

Perceval's `Detector` is ours without dark counts: its wires are our pixels. It can also cap the
reading. Its `BSLayeredPPNR` is a tree of beamsplitters, whose ends are pixels if they are even.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

from pennylane.operation import Operator

from ..errors import UnsupportedError
from ..extras import require
from ..model.detectors import NUMBER_RESOLVING, ClickDetector, Detector
from ..model.real_detectors import RealDetector, SplitterTree, real_detector
from ..ops import real_detectors as ops
from ..ops.detection import Threshold
from ..ops.loss import Loss

if TYPE_CHECKING:
    import perceval as pcvl


def _model(detector: pcvl.IDetector | None, mode: int) -> Detector:
    """Return our model of the detector. Perceval has no public names for some of its settings."""
    pcvl = require("perceval", "perceval")
    if detector is None:
        return NUMBER_RESOLVING
    detect = getattr(type(detector), "detect", None)  # A subclass may respond in its own way.
    if detect is pcvl.Detector.detect and detector.max_detections != 0:
        efficiency = float(detector.efficiency)
        return real_detector(efficiency, 0.0, detector._wires, detector.max_detections)
    if detect is pcvl.BSLayeredPPNR.detect:
        if detector._r == 0.5:
            return real_detector(1.0, 0.0, detector.max_detections)
        return SplitterTree(detector._layers, float(detector._r))
    raise UnsupportedError(
        f"from_perceval: the detector {type(detector).__name__} on mode {mode} cannot be carried "
        "over. Use a `Detector` that can read at least 1, or a `BSLayeredPPNR`."
    )


def import_detectors(experiment: pcvl.Experiment, wires: Sequence[Hashable]) -> list[Operator]:
    """Return the operations for an experiment's detectors, one for each kind but ideal counters."""
    groups: dict[Detector, list[Hashable]] = defaultdict(list)
    for mode, detector in enumerate(experiment.detectors):
        groups[_model(detector, mode)].append(wires[mode])
    groups.pop(NUMBER_RESOLVING, None)
    operations: list[Operator] = []
    for model, own in groups.items():
        if isinstance(model, ClickDetector):
            operations.append(Threshold(own))
        elif not isinstance(model, RealDetector) or model.cap:
            operations.append(ops.ImportedDetector(own, model=model))
        elif model.pixels:
            operations.append(ops.Detector(own, efficiency=model.efficiency, pixels=model.pixels))
        else:  # As plain loss it leaves the wires open to more gates, as an ideal counter does.
            operations += [Loss(model.efficiency, [wire]) for wire in own]
    return operations


def export_detector(detector: Detector) -> pcvl.IDetector:
    """Return Perceval's model of a detector."""
    pcvl = require("perceval", "perceval")
    if detector.resolves_number:
        return pcvl.Detector.pnr()
    if isinstance(detector, ClickDetector):
        return pcvl.Detector.threshold()
    if isinstance(detector, SplitterTree):
        return pcvl.BSLayeredPPNR(detector.layers, detector.reflectivity)
    if not isinstance(detector, RealDetector):
        raise UnsupportedError(
            f"A {detector.name} cannot be carried over to Perceval. Use 'fockgrad.fock'."
        )
    if detector.dark_count or not detector.efficiency:
        setting = f"`dark_count` {detector.dark_count}" if detector.dark_count else "`efficiency` 0"
        raise UnsupportedError(
            f"A Detector with {setting} cannot be carried over to Perceval, which has no such "
            "detector. Leave that out, or run the QNode on the device 'fockgrad.perceval'."
        )
    return pcvl.Detector.ppnr(detector.pixels, detector.cap, detector.efficiency)


def is_modelled(detector: Detector) -> bool:
    """Say whether the device applies this detector itself, to the photons of a simulator."""
    return type(detector) in (RealDetector, SplitterTree)


def efficiency_of(detector: Detector) -> float:
    """Return the probability that the detector does not lose a photon."""
    return detector.efficiency if isinstance(detector, RealDetector) else 1.0


def dark_count_of(detector: Detector) -> float:
    """Return the probability that the detector fires by itself."""
    return detector.dark_count if isinstance(detector, RealDetector) else 0.0


def without_noise(detector: Detector) -> Detector:
    """Return what to ask of hardware, whose efficiency and dark counts are no settings."""
    if isinstance(detector, RealDetector):
        return real_detector(1.0, 0.0, detector.pixels, detector.cap)
    return detector
