"""The plain data that every layer shares: circuits, quantities and back ends. No PennyLane."""
