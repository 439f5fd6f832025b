"""Random circuits and observables for hypothesis, in the oracle's notation."""

from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st
from oracle import ARITY
from scipy.stats import unitary_group


class Case(NamedTuple):
    n_wires: int
    ops: list
    x: np.ndarray
    observable: tuple
    kind: str


def _superposition(rng, width, most):
    keys = {
        tuple(rng.multinomial(rng.integers(most + 1), [1 / width] * width).tolist())
        for _ in range(3)
    }
    amplitudes = rng.normal(size=len(keys)) + 1j * rng.normal(size=len(keys))
    return dict(zip(sorted(keys), amplitudes / np.linalg.norm(amplitudes)))


def _some(rng, wires, most=None):
    count = rng.integers(1, min(most or len(wires), len(wires)) + 1)
    return rng.permutation(wires)[:count].tolist()


def _gate(rng, wires, relatives=False):
    if len(wires) == 1:
        return "PhaseShifter", list(wires)
    names = ["PhaseShifter", "Coupler", "MZI", "Beamsplitter", "Interferometer"]
    name = str(rng.choice(names, p=[0.25, 0.15, 0.25, 0.25, 0.1]))
    prefix = "~" * (rng.random() < 0.15)
    order = rng.permutation(wires).tolist()
    if relatives and rng.random() < 0.7:
        if name == "Coupler":
            return prefix + "UnevenCoupler", order[:2]
        if name == "Beamsplitter" and len(order) > 2:
            return prefix + "OneLoop", order[:3]
        if name == "Interferometer":
            return prefix + "Permute", order, rng.permutation(wires).tolist()
    if name != "Interferometer":
        return prefix + name, order[: 1 if name == "PhaseShifter" else 2]
    matrix = np.eye(len(wires), dtype=complex)
    for start in range(rng.integers(len(wires))):  # A permutation, a chain, or dense.
        matrix[start : start + 2] = (
            unitary_group.rvs(2, random_state=rng) @ matrix[start : start + 2]
        )
    return prefix + name, order, rng.permutation(matrix)


def _observable(rng, wires, coherent_wires):
    names = ["Polynomial", "Polynomial", "FockProjector", "Parity", "DiagonalObservable"]
    name = str(rng.choice(names + ["BoseObservable", "StateProjector"] * 2 * bool(coherent_wires)))
    chosen = _some(rng, coherent_wires if name in ("BoseObservable", "StateProjector") else wires)
    width = len(chosen)
    if name == "Polynomial":
        terms = [
            rng.integers(width, size=rng.integers(1, 3)).tolist() for _ in range(rng.integers(1, 3))
        ]
        return name, chosen, [(term, float(rng.normal())) for term in terms]
    if name == "FockProjector":
        return name, chosen, tuple(rng.multinomial(rng.integers(4), [1 / width] * width).tolist())
    if name == "StateProjector":
        return name, chosen, _superposition(rng, width, 3)
    if name == "BoseObservable":
        word = [
            (int(rng.integers(width)), str(rng.choice(["+", "-"])))
            for _ in range(rng.integers(1, 5))
        ]
        if rng.random() < 0.5:
            word = [(index, "+-"[k % 2]) for k, (index, _) in enumerate(word * 2)][
                : 2 * (len(word) // 3 + 1)
            ]
        back = [(index, "+" if sign == "-" else "-") for index, sign in reversed(word)]
        value = complex(rng.normal(), rng.normal())
        return name, chosen, [(word, value), (back, value.conjugate())]
    return name, chosen, None


def _detector(rng):
    """The options of a Detector."""
    return {
        "efficiency": float(rng.choice([0.7, 0.7, 1.0])),
        "dark_count": float(rng.choice([0.0, 0.1])),
        "pixels": [None, None, 1, 2, 3][rng.integers(5)],
    }


def _lopsided(readings):
    return (readings[0] + 2 * sum(readings[1:])) % 3 != 1


def _bounds(rng):
    """The keywords of a PostSelect that fixes no total."""
    options = [{"at_least": 1}, {"at_least": 2}, {"at_most": 1}, {"at_least": 1, "at_most": 2}]
    return [*options, {"keep": _lopsided}, {"keep": _lopsided}][rng.integers(6)]


def random_case(seed, n_wires, n_gates, features):
    """`features` may hold any of `FEATURES` and `DETECTION`."""
    rng = np.random.default_rng(seed)
    wires, clicks, real = list(range(n_wires)), set(), set()
    photons = rng.integers(1, 3 if features & {"source", "refill"} else 4) + (not features)
    noise = ()
    if "source" in features:
        noise = (float(rng.choice([0.0, 0.7, 0.7, 1.0])), float(rng.choice([0.0, 0.1])))
        noise += (0.6,) * (seed % 3 == 0)  # A brightness.
    split = 2 if "superposition" in features else 0
    ops = [("FockSuperposition", wires[:2], _superposition(rng, 2, 2))] if split else []
    if rest := wires[split:]:
        counts = rng.multinomial(1 if split else photons, [1 / len(rest)] * len(rest)).tolist()
        ops.append(("FockState", rest, counts, *noise))
    losses = rng.integers(n_gates + 1, size=rng.integers(1, 3)) if "loss" in features else []
    herald = rng.integers(n_gates // 2, n_gates + 1) if features & {"herald", "refill"} else -1
    for position in range(n_gates + 1):
        if position in losses and "optics" in features and rng.random() < 0.6:
            lossy = _some(rng, wires, 2)
            matrix = rng.normal(size=(len(lossy), 2 * len(lossy))).view(complex)
            ops.append(("TransferMatrix", lossy, 0.9 * matrix / np.linalg.norm(matrix, 2)))
        elif position in losses:
            ops.append(("Loss", list(wires) if rng.random() < 0.3 else _some(rng, wires, 2)))
        if position == herald:
            wire = int(rng.choice(wires))
            if "click" in features and rng.random() < 0.6:
                ops.append(("Threshold", [wire]))
                clicks.add(wire)
            elif "detector" in features:
                ops.append(("Detector", [wire], _detector(rng)))
                real.add(wire)
            ops.append(("Herald", [wire], [int(rng.integers(2))]))
            if "refill" in features:
                ops.append(("FockState", [wire], [int(rng.random() < 0.8)], *noise))
            else:
                wires.remove(wire)
        if position < n_gates:
            ops.append(_gate(rng, wires, relatives="optics" in features))
    if "click" in features and (free := [wire for wire in wires if wire not in real]):
        ops.append(("Threshold", _some(rng, free)))
        clicks.update(ops[-1][1])
    if "detector" in features and (free := [wire for wire in wires if wire not in clicks | real]):
        ops.append(("Detector", _some(rng, free), _detector(rng)))
    if "bounds" in features:
        ops.append(("PostSelect", _some(rng, wires), _bounds(rng)))
    selected = []
    if "select" in features:
        selected = _some(rng, wires)
        ops.append(("PostSelect", selected, int(rng.integers(3))))
    x = [
        rng.uniform(0.3, 0.9) if name.endswith(("Loss", "UnevenCoupler")) else rng.uniform(-3, 3)
        for name, *_ in ops
        for _ in range(ARITY.get(name.removeprefix("~"), 0))
    ]
    coherent = [] if noise or "detector" in features else [w for w in wires if w not in clicks]
    kind = "var" if rng.random() < 0.3 else "expval"
    return Case(n_wires, ops, np.array(x), _observable(rng, wires, coherent), kind)


def random_feed_forward(seed):
    """A case in the notation of `oracle.queue_fed`, and the most photons that it holds."""
    rng, wires = np.random.default_rng(seed), [0, 1, 2, 3]
    noise = (0.8, 0.0) if rng.random() < 0.3 else ()
    ops = [("FockState", [0, 1, 2], rng.permutation([1, 1, 0]).tolist(), *noise)]
    ops += [("MZI", [0, 1]), ("Beamsplitter", [1, 2]), ("Beamsplitter", [0, 1])]
    most, tests = 2, [lambda m: m[0] == 1, lambda m: m[-1] < 1, lambda m: (m[0] + m[-1]) % 2]
    tests += [lambda m: (m[0] == 2) | (m[-1] == 0), lambda m: m[-1]]

    def block(depth):
        body = [_gate(rng, wires) for _ in range(rng.integers(1, 3))]
        body += [("Loss", _some(rng, wires, 1))] * (rng.random() < 0.2)
        return body + [choice(1) for _ in range(not depth and rng.random() < 0.3)]

    def choice(depth):
        other = block(depth) if rng.random() < 0.4 else []
        return "if", tests[rng.integers(len(tests))], block(depth), other

    for wire in range(rng.integers(1, 3)):
        ops += [("Threshold", [wire])] * (rng.random() < 0.3) + [("measure", [wire])]
        if most == 2 and rng.random() < 0.4:
            source = ("FockState", [wire], [1], *noise)
            ops.append(("if", tests[rng.integers(len(tests))], [source], []))
            most += 1
        else:
            wires.remove(wire)
        ops += [choice(0), _gate(rng, wires)]
    if rng.random() < 0.3:
        ops.append(("Herald", [wires.pop()], [0]))

    def values(ops):
        for name, *rest in ops:
            if name == "if":
                yield from values(rest[1] + rest[2])
            for _ in range(ARITY.get(name.removeprefix("~"), 0)):
                fraction = name.endswith(("Loss", "UnevenCoupler"))
                yield rng.uniform(0.3, 0.9) if fraction else rng.uniform(-3, 3)

    kind = "var" if rng.random() < 0.3 else "expval"
    return Case(4, ops, np.array(list(values(ops))), _observable(rng, wires, []), kind), most


FEATURES = ["optics", "superposition", "source", "loss", "click", "herald", "refill", "select"]

#: Features that the oracle has, but not the high-precision reference of the rare cases.
DETECTION = ["detector", "bounds"]

cases = st.builds(
    random_case,
    st.integers(0, 2**32),
    st.integers(2, 4),
    st.integers(1, 6),
    st.sets(st.sampled_from(DETECTION + FEATURES), max_size=4),
)


def with_rare_herald(case, seed, cause):
    """Add a wire whose herald is rare, by up to twenty orders of magnitude.

    It taps a photon off through a "weak" beamsplitter or a "faint" transmission, or sees that a
    photon of its own was "injected" through a weak beamsplitter.
    """
    rng, ops, extra = np.random.default_rng(seed), case.ops, case.n_wires
    end = len(ops)
    while ops[end - 1][0] in ("Threshold", "PostSelect"):
        end -= 1
    chance = 10 ** -rng.uniform(3, 22)
    gates = [("Beamsplitter", [int(rng.choice(case.observable[1])), extra])]
    values = [np.sqrt(chance), rng.uniform(-3, 3)]
    if cause == "faint":
        gates, values = [*gates, ("Loss", [extra])], [0.7, values[1], chance]
    source = [("FockState", [extra], [1])] * (cause == "injected")
    added = [*source, *gates, ("Herald", [extra], [int(not source)])]
    return case._replace(
        n_wires=extra + 1, ops=[*ops[:end], *added, *ops[end:]], x=np.append(case.x, values)
    )


def _subset(flags):
    return {feature for feature, flag in zip(FEATURES, flags) if flag}


#: Small circuits in which each feature is as likely as not, so that any of them can meet.
mixed_cases = st.builds(
    random_case,
    st.integers(0, 2**32),
    st.integers(2, 3),
    st.integers(1, 4),
    st.tuples(*[st.booleans()] * len(FEATURES)).map(_subset),
)

RARITIES = ["weak", "faint", "injected"]

rare_cases = st.builds(
    with_rare_herald, mixed_cases, st.integers(0, 2**32), st.sampled_from(RARITIES)
)


def overlapping_case(seed):
    """A case whose photons have random internal states. The low bits of `seed` pick the rest."""
    features = {name for k, name in enumerate(["loss", "herald", "click"]) if seed >> k & 1}
    case, rng = random_case(seed, 3, 6, features), np.random.default_rng(seed)
    counts = [[1, 1, 1], [2, 0, 1], [1, 1, 0]][seed % 3]
    quality = [(1.0, 0.0, 1.0), (1.0, 0.1 * (seed % 2), 1.0), (0.7, 0.1 * (seed % 2), 0.6)][
        seed % 3
    ]
    states = rng.normal(size=(sum(counts), 2)) + 1j * rng.normal(size=(sum(counts), 2))
    states /= np.linalg.norm(states, axis=1, keepdims=True)
    return case._replace(ops=[("FockState", [0, 1, 2], counts, *quality, states), *case.ops[1:]])
