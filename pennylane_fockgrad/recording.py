"""Making PennyLane objects without touching any circuit that is being recorded, on any thread.

PennyLane keeps one list of recording contexts for the whole process. A new operator or measurement
joins the last of them, whichever thread opened it, and `QueuingManager.stop_recording` swaps that
list under every thread. Only the lock that an `AnnotatedQueue` holds keeps threads apart.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import pennylane as qml


@contextmanager
def unrecorded() -> Iterator[None]:
    """Record nothing within this context or decorated function, and disturb no other thread.

    Use it around all code that may make an operator or a measurement outside the user's quantum
    function. That includes PennyLane's decompositions, transforms and `bind_new_parameters`.

    It waits until no other thread is recording, and then keeps them all waiting. So never run a
    circuit within it, and never enter it on a worker thread, whose caller may be recording.
    """
    with qml.queuing.AnnotatedQueue(), qml.QueuingManager.stop_recording():  # noqa: TID251
        yield
