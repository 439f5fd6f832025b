"""A slow simulator that shares no code with the product.

A circuit is a list of tuples. Each loss gets a mode of its own, each internal state a simulation of
its own, and every amplitude is a permanent from thewalrus.
"""

import itertools
from collections import defaultdict
from functools import cache
from math import factorial, prod, sqrt
from typing import NamedTuple

import numpy as np
import pennylane as qml
from scipy.linalg import block_diag
from thewalrus import perm

import pennylane_fockgrad as fg


def mzi(theta, phi):
    c, s, e = np.cos(theta), np.sin(theta), np.exp(1j * phi)
    return np.exp(1j * theta) * np.array([[e * c, s], [-e * s, c]])


def beamsplitter(theta, phi):
    c, s, e = np.cos(theta), np.sin(theta), np.exp(1j * phi)
    return np.array([[c, -s / e], [e * s, c]])


def dilation(T):
    """Halmos's unitary on twice the modes, with T in its corner."""

    def root(square):
        values, vectors = np.linalg.eigh(np.eye(len(T)) - square)
        return (vectors * np.sqrt(values.clip(0))) @ vectors.conj().T

    return np.block([[T, root(T @ T.conj().T)], [root(T.conj().T @ T), -T.conj().T]])


def one_loop(first, second):
    """Two real beamsplitters, on the wires (0, 1) and then (1, 2)."""
    return block_diag(1, beamsplitter(second, 0)) @ block_diag(beamsplitter(first, 0), 1)


MATRICES = {
    "UnevenCoupler": lambda r: sqrt(r) * np.eye(2) + 1j * sqrt(1 - r) * np.eye(2)[::-1],
    "OneLoop": one_loop,
    "PhaseShifter": lambda phi: np.array([[np.exp(1j * phi)]]),
    "Coupler": lambda: np.array([[1, 1j], [1j, 1]]) / sqrt(2),
    "MZI": mzi,
    "Beamsplitter": beamsplitter,
    "Loss": lambda t: np.array([[sqrt(t), -sqrt(1 - t)], [sqrt(1 - t), sqrt(t)]]),
}
ARITY = {"PhaseShifter": 1, "Coupler": 0, "MZI": 2, "Beamsplitter": 2, "Loss": 1}
ARITY |= {"UnevenCoupler": 1, "OneLoop": 2}

#: The product's gates, for the names that are not its own.
GATES = {
    "UnevenCoupler": lambda r, wires: fg.Coupler(wires, reflectivity=r),
    "OneLoop": lambda *angles, wires: fg.BeamsplitterMesh(angles, wires, lengths=[1]),
}


def n_parameters(ops):
    return sum(ARITY.get(op[0].removeprefix("~"), 0) for op in ops)


def queue(ops, x):
    """Apply `ops` as the product's operations, taking their parameters from `x` in turn.

    An op is (name, wires, *settings); "~" before a name is the adjoint.
    """
    index = 0
    for full_name, wires, *settings in ops:
        name = full_name.removeprefix("~")
        parameters = [x[index + k] for k in range(ARITY.get(name, 0))]
        index += len(parameters)
        if name == "FockState" and len(settings) > 1:
            options = dict(zip(["indistinguishability", "g2", "brightness"], settings[1:]))
            if len(settings) > 4:  # The internal state of each photon, as a row.
                options["overlaps"] = settings[4].conj() @ settings[4].T
            fg.FockState(settings[0], wires, **options)
        elif name in GATES:
            gate = GATES[name](*parameters, wires=wires)
            if name != full_name:
                qml.adjoint(gate)
        elif name in ("Detector", "PostSelect") and isinstance(settings[0], dict):
            getattr(fg, name)(wires=wires, **settings[0])
        elif name != full_name:
            qml.adjoint(getattr(fg, name)(*parameters, *settings, wires=wires))
        else:
            getattr(fg, name)(*parameters, *settings, wires=wires)


def patterns(modes, photons):
    for places in itertools.combinations_with_replacement(range(modes), photons):
        yield tuple(places.count(mode) for mode in range(modes))


def amplitude(U, given, found):
    if sum(given) != sum(found):
        return 0
    block = np.ascontiguousarray(np.repeat(np.repeat(U, found, axis=0), given, axis=1))
    return (perm(block) if len(block) else 1) / sqrt(prod(map(factorial, (*given, *found))))


class Photon(NamedTuple):
    mode: int
    alike: float
    extra: float
    emitted: float
    internal: np.ndarray | None

    def fates(self):
        """Whether it interferes, goes its own way or is never there, with the chance of each."""
        chances = {"alike": self.alike, "apart": 1 - self.alike}
        chances = {fate: self.emitted * chance for fate, chance in chances.items()}
        return [item for item in (chances | {"absent": 1 - self.emitted}).items() if item[1]]


def detect(photons, efficiency=1.0, dark_count=0.0, pixels=None):
    """{reading: probability}, by trying every fate of every photon, and of the dark count."""
    fates = [
        [(None, 1 - chance), *((pixel, chance / (pixels or 1)) for pixel in range(pixels or 1))]
        for chance in [efficiency] * photons + [dark_count]
    ]
    found = defaultdict(float)
    for choice in itertools.product(*fates):
        hit = [pixel for pixel, _ in choice if pixel is not None]
        found[len(set(hit)) if pixels else len(hit)] += prod(chance for _, chance in choice)
    return {reading: chance for reading, chance in found.items() if chance}


@cache
def _detected(photons, *options):
    return detect(photons, **dict(options))


def passes(readings, setting):
    """Whether readings meet a post-selection, which is a total or a dict of keywords."""
    if not isinstance(setting, dict):
        return sum(readings) == setting
    if "keep" in setting:
        return setting["keep"](tuple(readings))
    return setting.get("at_least", 0) <= sum(readings) <= setting.get("at_most", sum(readings))


class Oracle:
    def __init__(self, n_wires, ops, x):
        self.live = {wire: wire for wire in range(n_wires)}
        self.U = np.eye(n_wires, dtype=complex)
        self.terms, self.photons = {(): 1}, []  # {modes of photons: amplitude}, Photon
        self.detectors, self.heralds, self.selections = {}, [], []
        values = iter(x)
        for full_name, wires, *settings in ops:
            name = full_name.removeprefix("~")
            if name in MATRICES or name == "Interferometer":
                taken = [next(values) for _ in range(ARITY.get(name, 0))]
                block = settings[0] if settings else MATRICES[name](*taken)
                block = block if name == full_name else block.conj().T
                groups = [[self.live[w] for w in wires]]
                if name == "Loss":
                    groups = [[mode, self._new_mode()] for mode in groups[0]]
                for modes in groups:
                    self.U[modes] = block @ self.U[modes]
            elif name == "Permute":
                old, new = ([self.live[w] for w in each] for each in (settings[0], wires))
                old, new = (old, new) if name == full_name else (new, old)
                self.U[new] = self.U[old]
            elif name == "TransferMatrix":
                modes = [self.live[w] for w in wires] + [self._new_mode() for _ in wires]
                self.U[modes] = dilation(settings[0]) @ self.U[modes]
            elif name.startswith("Fock"):
                self._prepare(name, wires, *settings)
            elif name == "Open":
                self.live |= {wire: self._new_mode() for wire in wires if wire not in self.live}
            elif name in ("Threshold", "Detector"):
                self.detectors |= dict.fromkeys(wires, settings[0] if settings else {"pixels": 1})
            elif name == "Herald":
                for wire, count in zip(wires, settings[0]):
                    self.heralds.append((self.live.pop(wire), count, self.detectors.get(wire)))
            else:
                self.selections.append((wires, settings[0]))

    def _new_mode(self):
        self.U = np.pad(self.U, (0, 1))
        self.U[-1, -1] = 1
        return len(self.U) - 1

    def _prepare(self, name, wires, state, visibility=1.0, g2=0.0, brightness=1.0, internal=None):
        for wire in wires:  # The old mode is dark or consumed; a new one takes over.
            self.live[wire] = self._new_mode()
        modes = [self.live[wire] for wire in wires]
        if name == "FockState":
            g = g2 * brightness
            extra = min(np.roots([g, 2 * g - 2, g]).real, key=abs) if g else 0
            self.photons += [
                Photon(
                    m,
                    sqrt(visibility),
                    extra,
                    brightness,
                    None if internal is None else internal[k],
                )
                for k, m in enumerate(np.repeat(modes, state))
            ]
        else:
            self.terms = {
                (*before, *np.repeat(modes, pattern)): a * b
                for before, a in self.terms.items()
                for pattern, b in state.items()
            }

    def _state(self, common):
        size, state = len(self.U), defaultdict(complex)
        for places, weight in self.terms.items():
            given = np.bincount(np.array([*places, *common], int), minlength=size)
            for found in patterns(size, int(given.sum())) if given.any() else [(0,) * size]:
                if not any(n and not self._lit[mode] for mode, n in enumerate(found)):
                    state[found] += weight * amplitude(self.U, given, found)
        return state

    @property
    def _lit(self):
        sources = {m for places in self.terms for m in places} | {p.mode for p in self.photons}
        return np.abs(self.U[:, list(sources)]).sum(axis=1) > 0

    def _interfering(self, photons):
        """The distribution of `photons`. Any internal states are modes that are summed over."""
        if not photons or photons[0].internal is None:
            return {s: abs(a) ** 2 for s, a in self._state([p.mode for p in photons]).items()}
        lit, rank = np.flatnonzero(self._lit), len(photons[0].internal)
        columns = np.transpose([np.kron(self.U[lit, p.mode], p.internal) for p in photons])
        weights = defaultdict(float)
        for found in patterns(len(columns), len(photons)):
            pattern = np.zeros(len(self.U), int)
            pattern[lit] = np.reshape(found, (-1, rank)).sum(axis=1)
            weights[tuple(pattern.tolist())] += (
                abs(amplitude(columns, [1] * len(photons), found)) ** 2
            )
        total = sum(weights.values())
        return {pattern: weight / total for pattern, weight in weights.items()}

    def _walk(self, distribution, mode, chance):
        after = defaultdict(float)
        for pattern, weight in distribution.items():
            after[pattern] += weight * (1 - chance)
            for out in np.flatnonzero(self.U[:, mode]):
                moved = tuple(n + (k == out) for k, n in enumerate(pattern))
                after[moved] += weight * chance * abs(self.U[out, mode]) ** 2
        return after

    def _readings(self, pattern):
        """Yield ({wire: reading}, probability) for each way in which `pattern` is kept."""

        def read(mode, options):
            return _detected(pattern[mode], *options.items()) if options else {pattern[mode]: 1}

        heralded = prod(read(mode, options).get(n, 0) for mode, n, options in self.heralds)
        each = [read(mode, self.detectors.get(wire)).items() for wire, mode in self.live.items()]
        for choice in itertools.product(*each) if heralded else ():
            shown = {wire: reading for wire, (reading, _) in zip(self.live, choice)}
            if all(passes([shown[w] for w in wires], test) for wires, test in self.selections):
                yield shown, heralded * prod(chance for _, chance in choice)

    def _kept(self, pattern):
        return any(self._readings(pattern))

    def joint(self, wires=None):
        """{readings on `wires`: probability of that and of success}."""
        wires = sorted(self.live) if wires is None else wires
        arrived, total = defaultdict(float), defaultdict(float)
        for choice in itertools.product(*(photon.fates() for photon in self.photons)):
            weight, fates = prod(chance for _, chance in choice), [fate for fate, _ in choice]
            part = self._interfering([p for p, fate in zip(self.photons, fates) if fate == "alike"])
            for photon, fate in zip(self.photons, fates):
                part = self._walk(part, photon.mode, 1) if fate == "apart" else part
                if photon.extra and fate != "absent":
                    part = self._walk(part, photon.mode, photon.extra)
            for pattern, chance in part.items():
                arrived[pattern] += weight * chance
        for pattern, chance in arrived.items():
            for shown, likelihood in self._readings(pattern):
                total[tuple(shown[wire] for wire in wires)] += chance * likelihood
        return total

    def kept_state(self):
        """The unnormalised pure state on all the modes, for identical photons."""
        state = self._state([photon.mode for photon in self.photons])
        return {pattern: a for pattern, a in state.items() if self._kept(pattern)}

    def apply(self, observable, state):
        """An observable, as (name, wires, setting), applied to a state on all the modes."""
        name, wires, setting = observable
        modes, result = [self.live[wire] for wire in wires], defaultdict(complex)

        def put(pattern, counts):
            changed = dict(zip(modes, counts))
            return tuple(changed.get(mode, n) for mode, n in enumerate(pattern))

        for pattern, a in state.items():
            local = tuple(pattern[mode] for mode in modes)
            if name == "StateProjector":
                for other, b in setting.items():
                    result[put(pattern, other)] += b * np.conj(setting.get(local, 0)) * a
                continue
            for word, coefficient in setting:
                counts, weight = list(local), coefficient * a
                for index, sign in reversed(word):
                    weight *= sqrt(max(counts[index] + (sign == "+"), 0))
                    counts[index] += 1 if sign == "+" else -1
                if weight:
                    result[put(pattern, counts)] += weight
        return result


def eigenvalue(observable, readings):
    """A diagonal observable's value, for {wire: reading}."""
    name, wires, setting = observable
    local = tuple(readings[wire] for wire in wires)
    if name == "Polynomial":
        return sum(c * prod(local[k] for k in term) for term, c in setting)
    if name == "FockProjector":
        return float(local == setting)
    if name == "Parity":
        return (-1) ** sum(local)
    return generic(local)


def generic(readings):
    return float(np.sin(1 + sum((k + 1.3) * n * (n + 0.7) for k, n in enumerate(readings))))


def build(observable):
    """The product's version of an observable."""
    name, wires, setting = observable
    if name == "Polynomial":
        terms = [[fg.Number(wires[k]) for k in term] for term, _ in setting]
        return qml.dot([c for _, c in setting], [qml.prod(*term) for term in terms])
    if name == "Parity":
        return fg.Parity(wires)
    if name == "DiagonalObservable":
        return fg.DiagonalObservable(generic, wires)
    if name == "BoseObservable":
        words = defaultdict(complex)
        for word, c in setting:
            words[qml.BoseWord({(k, i): sign for k, (i, sign) in enumerate(word)})] += c
        return fg.BoseObservable(qml.BoseSentence(words), wires)
    return getattr(fg, name)(setting, wires)


def moments(n_wires, ops, x, observable):
    """(success, success * <O>, success * <O^2>): the pieces that are linear in the state."""
    oracle = Oracle(n_wires, ops, x)
    if observable[0] in ("BoseObservable", "StateProjector"):
        state = oracle.kept_state()
        moved = oracle.apply(observable, state)
        mean = sum(np.conj(a) * moved.get(pattern, 0) for pattern, a in state.items())
        norms = [sum(abs(a) ** 2 for a in each.values()) for each in (state, moved)]
        return np.array([norms[0], np.real(mean), norms[1]])
    total = np.zeros(3)
    for readings, chance in oracle.joint().items():
        value = eigenvalue(observable, dict(zip(sorted(oracle.live), readings)))
        total += chance * value ** np.arange(3.0)
    return total


def queue_fed(ops, x):
    """Do as `queue`, and return the value of each ("measure", [wire]) among `ops`.

    The op ("if", test, then, otherwise) applies one of two lists of ops. Its `test` takes the list
    of the values so far.
    """
    values, readings = iter(x), []

    def apply(ops):
        for op in ops:
            if op[0] == "measure":
                readings.append(fg.measure(op[1]))
            elif op[0] == "if":
                qml.cond(op[1](readings), lambda o=op: apply(o[2]), lambda o=op: apply(o[3]))()
            else:
                queue([op], [next(values) for _ in range(n_parameters([op]))])

    apply(ops)
    return readings


def fed_joint(n_wires, ops, x, most, wires=None):
    """{(measured readings, readings on `wires`): probability of that and of success}.

    Each list of up to `most` photons in all is a circuit of its own, which heralds them.
    """

    def walk(ops, acts, readings, values, plain, taken):
        for op in ops:
            count = sum(each[0] == "Herald" and len(each) > 3 for each in plain)
            if op[0] == "measure":
                plain.append(("Herald", op[1], [readings[count]], "measured"))
            elif op[0] == "if":
                holds = op[1](readings[:count])
                walk(op[2], acts and holds, readings, values, plain, taken)
                walk(op[3], acts and not holds, readings, values, plain, taken)
            else:
                own = [next(values) for _ in range(n_parameters([op]))]
                if acts:
                    plain.append(op)
                    taken += own
                elif op[0].startswith("Fock"):  # The wire is open again, but dark.
                    plain.append(("Open", op[1]))

    count, total = sum(op[0] == "measure" for op in ops), {}
    for readings in (s for n in range(most + 1) for s in patterns(count, n)):
        plain, taken = [], []
        walk(ops, True, readings, iter(x), plain, taken)
        for found, chance in Oracle(n_wires, plain, taken).joint(wires).items():
            total[readings, found] = chance
    return total


def slope(function, x, index, step=2e-3):
    """An eighth-order central difference; good to about 1e-12 for a few photons."""
    unit = np.zeros(np.shape(x))
    unit[index] = step
    weights = {1: 4 / 5, 2: -1 / 5, 3: 4 / 105, 4: -1 / 280}
    return (
        sum(w * (function(x + k * unit) - function(x - k * unit)) for k, w in weights.items())
        / step
    )


def jacobian(function, x, step=2e-3):
    """The derivative in every entry of `x`, on last axes."""
    x = np.asarray(x, dtype=float)
    columns = [slope(function, x, index, step) for index in np.ndindex(x.shape)]
    return np.stack(columns, axis=-1).reshape(*np.shape(columns[0]), *x.shape)
