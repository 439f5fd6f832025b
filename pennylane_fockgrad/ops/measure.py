"""`measure`, which reads a wire in the middle of a circuit, and the value that it returns.

Both extend PennyLane's classes for qubits, since `qml.cond`, the measurements and the drawers know
only those. PennyLane's value takes its readings for bits, and hides its arithmetic in closures, so
`Reading` does all of its own.
"""

import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NoReturn

import numpy as np
import pennylane as qml

from ..errors import FockgradError, UnsupportedError
from ..model.formulas import Formula
from ..tensors import WiresLike, is_traced
from .detection import queue_with_barrier
from .noise_transforms import warn_if_add_noise_skips, warn_if_insert_skips
from .validation import check_constant, check_wires


def qubit_treatment(what: str) -> UnsupportedError:
    """Return the error for `what`, which would take a photon number for a bit."""
    return UnsupportedError(
        f"{what} is for measurements of qubits, but `fg.measure` reads any number of photons. "
        "Leave it out: 'fockgrad.fock' runs feed-forward as it is written, exactly or with shots."
    )


class _NoQubitId(str):
    """An identifier that can be compared, but under which no qubit can be filed.

    That is the first thing that `qml.defer_measurements` does with a measurement.
    """

    def __hash__(self) -> NoReturn:
        raise qubit_treatment("`qml.defer_measurements`, which `fg.dual_rail` also applies,")


class Measure(qml.ops.MidMeasure):
    """The operation that `measure` queues.

    Args:
        wires: One wire.
        token: What tells it from every other measurement. Its copies share it.
        consumes: False leaves the detected wire among the outputs, as Perceval does. Its
            reading is then the wire's final one.
    """

    param_kind = None
    reset = False
    postselect = None

    def __init__(self, wires: WiresLike, token: str | None = None, consumes: bool = True) -> None:
        super().__init__(check_wires("measure", wires, 1))
        self.name = "Measure"
        self.hyperparameters.clear()
        self.hyperparameters.update(token=token or uuid.uuid4().hex, consumes=consumes)

    @property
    def token(self) -> str:
        """The key of its reading in a formula."""
        return self.hyperparameters["token"]

    @property
    def meas_uid(self) -> str:
        """The token, as PennyLane asks for it."""
        return _NoQubitId(self.token)

    def queue(self, context: type[qml.QueuingManager] = qml.QueuingManager) -> "Measure":
        queue_with_barrier(self, context)  # The reading can carry a gate's effect to any wire.
        return self

    @property
    def has_decomposition(self) -> bool:
        """False. The question is the only sign that `qml.noise.insert` has reached the circuit."""
        warn_if_insert_skips()
        return False

    def __hash__(self) -> int:
        warn_if_add_noise_skips()  # At every `level`, that transform hashes each operation.
        return hash((self.token, self.wires.labels))

    @property
    def hash(self) -> int:
        """The hash that PennyLane's cache uses."""
        return hash(self)

    def __repr__(self) -> str:
        return f"Measure(wires={self.wires.tolist()})"

    def reading(self) -> "Reading":
        """Return its value."""
        return Reading([self], Formula("reading", key=self.token))


def _operator(symbol: str, reflected: bool = False) -> Callable[["Reading", object], "Reading"]:
    def apply(self: "Reading", other: object) -> "Reading":
        operands = [self, _as_reading(other)][:: -1 if reflected else 1]
        known = {each.token: each for operand in operands for each in operand.measurements}
        return Reading(list(known.values()), Formula(symbol, tuple(o.formula for o in operands)))

    return apply


def _as_reading(value: object) -> "Reading":
    if isinstance(value, Reading):
        return value
    if isinstance(value, qml.ops.MeasurementValue):
        raise qubit_treatment("A value from `qml.measure`")
    if is_traced(value):
        raise FockgradError(
            f"A value from `fg.measure` is combined with {value!r}, which is being trained or "
            "traced. Use a plain number, and weigh the result outside the QNode."
        )
    number = check_constant("A value from `fg.measure`", "operand", value)
    if number.imag:
        raise FockgradError(f"A value from `fg.measure` takes real operands, but got {value!r}.")
    return Reading([], Formula("constant", constant=number.real))


class Reading(qml.ops.MeasurementValue):
    """The reading of a `measure`, or a formula in several. It has no number while it is recorded.

    Attributes:
        measurements: The operations whose readings it uses.
        formula: Its value, with their tokens as keys.
    """

    __array_ufunc__ = None  # So that numpy's numbers leave their operators to this class.

    def __init__(self, measurements: Sequence[Measure], formula: Formula) -> None:
        super().__init__(list(measurements))
        self.formula = formula

    __eq__, __ne__ = _operator("=="), _operator("!=")  # type: ignore[assignment]
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("<", "<=", ">", ">="))
    __and__, __rand__ = _operator("&"), _operator("&", reflected=True)
    __or__, __ror__ = _operator("|"), _operator("|", reflected=True)
    __xor__, __rxor__ = _operator("^"), _operator("^", reflected=True)
    __add__, __radd__ = _operator("+"), _operator("+", reflected=True)
    __sub__, __rsub__ = _operator("-"), _operator("-", reflected=True)
    __mul__, __rmul__ = _operator("*"), _operator("*", reflected=True)
    __mod__, __rmod__ = _operator("%"), _operator("%", reflected=True)
    __pow__, __rpow__ = _operator("**"), _operator("**", reflected=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", reflected=True)
    __floordiv__, __rfloordiv__ = _operator("//"), _operator("//", reflected=True)

    def __invert__(self) -> "Reading":
        return Reading(self.measurements, Formula("~", (self.formula,)))

    def __neg__(self) -> "Reading":
        return self * -1

    def __bool__(self) -> NoReturn:
        raise FockgradError(
            "A value from `fg.measure` differs from run to run, so Python's `if`, `and`, `or` and "
            "`not` cannot test it. Use `qml.cond(m == 1, gate)(...)`, and combine tests with &, | "
            "and ~, each in brackets."
        )

    def _no_number(self, *_: object, **__: object) -> NoReturn:
        raise FockgradError(
            "A value from `fg.measure` differs from run to run, so it cannot be an angle, a count "
            "or an index. Write one `qml.cond(m == k, gate)(...)` for each reading k."
        )

    __array__ = __float__ = __index__ = __getitem__ = _no_number

    @property
    def has_processing(self) -> bool:
        """Whether it is more than one plain reading."""
        return self.formula.operator != "reading"

    @property
    def processing_fn(self) -> Callable[..., float]:
        """Its value as a function of the readings of `measurements`."""
        tokens = [each.token for each in self.measurements]
        return lambda *readings: float(self.formula.values(tokens, np.array([readings]))[0])

    def items(self) -> list[tuple[tuple[int, ...], float]]:
        """Return a placeholder, from which PennyLane learns that its values are plain numbers."""
        return [((), np.nan)]

    @property
    def branches(self) -> NoReturn:
        """Undefined: PennyLane lists the values of bits."""
        raise qubit_treatment("The list of `branches`")

    def postselected_items(self) -> NoReturn:
        """Undefined: PennyLane lists the values of bits."""
        raise qubit_treatment("The list of `postselected_items`")

    @property
    def hash(self) -> int:
        """What it adds to the hash of a measurement. Python's hash alone confuses -1 with -2."""
        return hash(repr(self.formula))

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> "Reading":
        """Return the same value of the measurements on other wires."""
        return Reading([each.map_wires(wire_map) for each in self.measurements], self.formula)

    def __deepcopy__(self, memo: dict[int, object]) -> "Reading":
        return self

    def __repr__(self) -> str:
        return self.formula.text({m.token: f"measure({m.wires[0]!r})" for m in self.measurements})

    __str__ = __repr__


def measure(wire: WiresLike) -> Reading:
    """Detect a wire in the middle of a circuit, so that later gates can depend on its reading.

    The reading is that of the wire's detector: by default the photon number, which may be above 1.
    Every run is kept. The wire is consumed, as by a `Herald`, until a `FockState` refills it.

    Args:
        wire: One wire.

    Returns:
        The reading, as a value for `qml.cond` and for `qml.expval`, `var`, `probs`, `sample` and
        `counts`. It can be compared, and combined with numbers and other readings by arithmetic and
        by the logical operators &, |, ^ and ~. Any value but 0 counts as true.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=3))
        ... def circuit():
        ...     fg.FockState([1, 1, 0], wires=[0, 1, 2])
        ...     fg.Coupler(wires=[0, 1])  # The photons always leave together.
        ...     photons = fg.measure(0)
        ...     qml.cond(photons == 2, fg.FockState)([1], wires=[2])
        ...     return qml.expval(photons), qml.expval(fg.Number(2))
        >>> print(np.round(circuit(), 6))
        [1.  0.5]
    """
    return Measure(wire).reading()
