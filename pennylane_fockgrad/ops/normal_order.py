"""Normal ordering of PennyLane's bosonic operators, for `BoseObservable`.

With every creation operator to the left, equal operators have equal words. That is what lets us
hash them, check that they are Hermitian, and count their degree.
"""

from collections import defaultdict

import pennylane as qml

from ..errors import FockgradError
from ..model.arrays import Pattern
from ..model.factors import Words
from .validation import check_constant

#: A normal-ordered word, as its creation and its annihilation operators on each wire.
Powers = tuple[Pattern, Pattern]


def _bump(counts: Pattern, index: int, change: int) -> Pattern:
    return (*counts[:index], counts[index] + change, *counts[index + 1 :])


def _normal_order(word: qml.BoseWord, n_wires: int) -> dict[Powers, int]:
    """Return `word` as a sum of normal-ordered words, by multiplying in one operator at a time."""
    terms: dict[Powers, int] = {((0,) * n_wires, (0,) * n_wires): 1}
    for (_, index), sign in sorted(word.items()):
        if not 0 <= index < n_wires:
            raise FockgradError(
                f"BoseObservable: `sentence` uses index {index}, but there are {n_wires} `wires`. "
                "Index k stands for wires[k]."
            )
        longer: dict[Powers, int] = defaultdict(int)
        for (up, down), weight in terms.items():
            if sign == "-":
                longer[up, _bump(down, index, 1)] += weight
                continue
            longer[_bump(up, index, 1), down] += weight
            if down[index]:  # a^r a+ = a+ a^r + r a^(r-1)
                longer[up, _bump(down, index, -1)] += weight * down[index]
        terms = longer
    return terms


def hermitian_words(sentence: qml.BoseWord | qml.BoseSentence | Words, n_wires: int) -> Words:
    """Return a Hermitian `BoseWord` or `BoseSentence` as normal-ordered words."""
    if isinstance(sentence, tuple):  # A copy of an observable passes its words back in.
        return sentence
    if isinstance(sentence, qml.bose.BoseWord):
        sentence = qml.bose.BoseSentence({sentence: 1.0})
    if not isinstance(sentence, qml.bose.BoseSentence):
        raise FockgradError(
            f"BoseObservable: `sentence` must be a qml.BoseWord or qml.BoseSentence, but got "
            f"{sentence!r}."
        )
    words: dict[Powers, complex] = defaultdict(complex)
    for word, coefficient in sentence.items():
        number = check_constant("BoseObservable", "sentence", coefficient)
        for key, weight in _normal_order(word, n_wires).items():
            words[key] += weight * number
    scale = max(map(abs, words.values()), default=0.0)
    for (up, down), value in words.items():
        if abs(value - words.get((down, up), 0j).conjugate()) > 1e-10 * scale:
            raise FockgradError(
                f"BoseObservable: `sentence` must be Hermitian, but got {sentence}. "
                "Pass `sentence + sentence.adjoint()`."
            )
    return tuple((*key, words[key]) for key in sorted(words) if words[key])
