"""Telling a device's tracker of work, from any thread."""

import os
import threading

import pennylane as qml


def _new_lock() -> None:
    global _lock
    _lock = threading.Lock()


_lock: threading.Lock
_new_lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


def track(tracker: qml.Tracker, **entries: object) -> None:
    """Add `entries` to the tracker, whose own sums lose counts when two threads add at once."""
    with _lock:
        tracker.update(**entries)
