"""The package's exceptions."""

from pennylane.exceptions import DeviceError, WireError


class FockgradError(ValueError):
    """Bad input, or a request that has no right answer. The base of all our errors."""


class HeraldError(FockgradError):
    """A conditional result is undefined, because no run meets the heralds and post-selections."""


class LimitError(FockgradError):
    """A request needs more memory, work or precision than the device may use."""


class WiresError(FockgradError, WireError):
    """Bad wires. It is also the error that PennyLane raises for them."""


class UnsupportedError(FockgradError, DeviceError):
    """An operation or measurement outside linear optics."""
