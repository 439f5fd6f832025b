"""Lowering of a tape to a plain, immutable description."""
