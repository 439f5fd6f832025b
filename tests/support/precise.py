"""A simulator in 250 digits that shares no code with the product, for a few photons.

Circuits are in the notation of `oracle.py`. Each loss gets a mode of its own, and an amplitude is a
sum over all the ways to send the photons to their modes.
"""

import itertools
from collections import defaultdict
from functools import cache
from math import factorial, prod

import numpy as np
from mpmath import MPContext
from oracle import Oracle, eigenvalue

mp = MPContext()
mp.dps = 250


def _block(name, values):
    if name == "Coupler":
        return mp.matrix([[1, 1j], [1j, 1]]) / mp.sqrt(2)
    if name == "UnevenCoupler":
        r = next(values)
        stay, cross = mp.sqrt(r), 1j * mp.sqrt(1 - r)
        return mp.matrix([[stay, cross], [cross, stay]])
    if name == "OneLoop":
        (c, s), (d, t) = (mp.cos_sin(next(values)) for _ in range(2))
        return mp.matrix([[c, -s, 0], [d * s, d * c, -t], [t * s, t * c, d]])
    if name == "PhaseShifter":
        return mp.matrix([[mp.expj(next(values))]])
    if name == "Loss":
        t = next(values)
        return mp.matrix([[mp.sqrt(t), -mp.sqrt(1 - t)], [mp.sqrt(1 - t), mp.sqrt(t)]])
    theta, e = next(values), mp.expj(next(values))
    c, s = mp.cos(theta), mp.sin(theta)
    if name == "MZI":
        return mp.expj(theta) * mp.matrix([[e * c, s], [-e * s, c]])
    assert name == "Beamsplitter"
    return mp.matrix([[c, -s / e], [e * s, c]])


def _dilation(T):
    """An isometry onto twice the modes that begins with T, whose singular values are below 1."""
    size, block = T.rows, mp.zeros(2 * T.rows)
    block[:size, :size], block[size:, :size] = T, mp.cholesky(mp.eye(size) - T.H * T).H
    return block


class Precise:
    """`columns[mode]` holds, for a photon that starts there, {mode: amplitude}."""

    def __init__(self, n_wires, ops, x):
        self.fresh = itertools.count(n_wires)
        self.live, self.columns = {wire: wire for wire in range(n_wires)}, {}
        self.terms, self.photons = {(): mp.one}, []
        self.clicks, self.heralds, self.selections = set(), [], []
        values = map(mp.convert, x)
        for full_name, wires, *settings in ops:
            name = full_name.removeprefix("~")
            if name.startswith("Fock"):
                self._prepare(name, wires, *settings)
            elif name == "Threshold":
                self.clicks |= set(wires)
            elif name == "Herald":
                pairs = zip(wires, settings[0])
                self.heralds += [(self.live.pop(w), n, w in self.clicks) for w, n in pairs]
            elif name == "PostSelect":
                self.selections.append((wires, settings[0]))
            elif name == "TransferMatrix":
                modes = [*map(self.live.get, wires), *(next(self.fresh) for _ in wires)]
                self._apply(_dilation(mp.matrix(settings[0].tolist())), modes)
            else:
                if name == "Permute":
                    settings = [np.equal.outer(settings[0], wires).astype(int)]
                block = mp.matrix(settings[0].tolist()) if settings else _block(name, values)
                block, modes = block if name == full_name else block.H, map(self.live.get, wires)
                for group in [[m, next(self.fresh)] for m in modes] if name == "Loss" else [modes]:
                    self._apply(block, list(group))

    def _apply(self, block, modes):
        for column in self.columns.values():
            if any(mode in column for mode in modes):
                column.update(zip(modes, block * mp.matrix([column.get(m, 0) for m in modes])))

    def _prepare(self, name, wires, state, visibility=1, g2=0, brightness=1):
        modes = [next(self.fresh) for _ in wires]
        self.live.update(zip(wires, modes))
        self.columns.update({mode: {mode: mp.one} for mode in modes})

        def places(pattern):
            return tuple(mode for mode, n in zip(modes, pattern) for _ in range(n))

        if name == "FockState":
            emitted, alike = mp.mpf(brightness), mp.sqrt(visibility)
            g = g2 * emitted
            second = (1 - g - mp.sqrt(1 - 2 * g)) / g if g else 0
            fates = [("alike", emitted * alike), ("apart", emitted * (1 - alike))]
            fates = {fate: chance for fate, chance in [*fates, ("absent", 1 - emitted)] if chance}
            self.photons += [(mode, fates, second) for mode in places(state)]
        else:
            pairs = itertools.product(self.terms.items(), state.items())
            self.terms = {(*old, *places(new)): a * complex(b) for (old, a), (new, b) in pairs}

    def _interfering(self, common):
        """{the modes of the photons, sorted: amplitude}."""

        def bunching(places):
            return prod(factorial(places.count(mode)) for mode in set(places))

        sums = defaultdict(int)
        for places, weight in self.terms.items():
            starts = (*places, *common)
            weight = weight / mp.sqrt(bunching(starts))
            for path in itertools.product(*(self.columns[start].items() for start in starts)):
                sums[tuple(sorted(m for m, _ in path))] += weight * prod(a for _, a in path)
        return {ends: total * mp.sqrt(bunching(ends)) for ends, total in sums.items()}

    def _walk(self, before, start, chance):
        after = defaultdict(int)
        for ends, weight in before.items():
            after[ends] += weight * (1 - chance)
            for end, amplitude in self.columns[start].items():
                after[tuple(sorted((*ends, end)))] += weight * chance * abs(amplitude) ** 2
        return after

    def _shown(self, ends):
        """The readings of the unheralded wires, or None if the run is discarded."""

        def read(mode, click):
            return min(ends.count(mode), 1) if click else ends.count(mode)

        shown = {wire: read(mode, wire in self.clicks) for wire, mode in sorted(self.live.items())}
        heralded = all(read(mode, click) == n for mode, n, click in self.heralds)
        selected = all(sum(map(shown.get, wires)) == n for wires, n in self.selections)
        return tuple(shown.values()) if heralded and selected else None

    def kept_state(self):
        """The unnormalised pure state on all the modes, for identical photons."""
        state, size = self._interfering([mode for mode, _, _ in self.photons]), next(self.fresh)
        kept = (ends for ends in state if self._shown(ends) is not None)
        return {tuple(map(ends.count, range(size))): state[ends] for ends in kept}

    def joint(self):
        """{the readings of the unheralded wires: probability of them and of success}."""
        total = defaultdict(int)
        for choice in itertools.product(*(fates for _, fates, _ in self.photons)):
            chosen = list(zip(choice, self.photons))
            weight = prod(fates[fate] for fate, (_, fates, _) in chosen)
            state = self._interfering([mode for fate, (mode, _, _) in chosen if fate == "alike"])
            part = {ends: abs(amplitude) ** 2 for ends, amplitude in state.items()}
            for fate, (mode, _, second) in chosen:
                part = self._walk(part, mode, 1) if fate == "apart" else part
                part = self._walk(part, mode, second) if second and fate != "absent" else part
            for ends, chance in part.items():
                if (shown := self._shown(ends)) is not None:
                    total[shown] += weight * chance
        return total


class Reference:
    """The conditional mean of `function(readings)`, or its variance, and their derivatives."""

    def __init__(self, n_wires, ops, function, kind="expval"):
        self.joint = cache(lambda x: Precise(n_wires, ops, x).joint())
        self.function, self.kind = function, kind

    def success(self, x):
        return sum(self.joint(tuple(x)).values())

    def exact(self, x):
        pairs = [(p, mp.convert(self.function(s))) for s, p in self.joint(tuple(x)).items()]
        mean, square = (sum(p * v**k for p, v in pairs) / self.success(x) for k in (1, 2))
        return mean if self.kind == "expval" else square - mean**2

    def value(self, x):
        return float(self.exact(x))

    def slope(self, x, direction, order=1):
        """A difference quotient that goes one way only, so that it works at 0 and 1 too."""
        step = mp.mpf(10) ** (-120 // order)
        total = sum(
            (-1) ** (order - k)
            * mp.binomial(order, k)
            * self.exact([mp.convert(a) + k * step * float(d) for a, d in zip(x, direction)])
            for k in range(order + 1)
        )
        return float(total / step**order)

    def gradient(self, x, order=1):
        """The derivative of that order in each entry of `x`, from below where it is 1."""
        signs = [-1 if value == 1 else 1 for value in x]
        units = [[sign * (j == k) for j in range(len(x))] for k, sign in enumerate(signs)]
        return [sign**order * self.slope(x, unit, order) for sign, unit in zip(signs, units)]


class CaseReference(Reference):
    """The same for a case of `strategies.py`, whose observable need not be diagonal."""

    def __init__(self, case):
        wires = sorted(Precise(case.n_wires, case.ops, case.x).live)

        def function(readings):
            return eigenvalue(case.observable, dict(zip(wires, readings)))

        super().__init__(case.n_wires, case.ops, function, case.kind)
        self.case = case

    def exact(self, x):
        n_wires, ops, _, observable, kind = self.case
        if observable[0] not in ("BoseObservable", "StateProjector"):
            return super().exact(x)
        state = (circuit := Precise(n_wires, ops, x)).kept_state()
        moved = Oracle.apply(circuit, observable, state)
        success, square = (sum(abs(a) ** 2 for a in each.values()) for each in (state, moved))
        mean = (
            sum(mp.conj(a) * moved.get(pattern, 0) for pattern, a in state.items()).real / success
        )
        return mean if kind == "expval" else square / success - mean**2
