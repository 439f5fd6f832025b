"""Boson sampling, which draws shots without listing the distribution."""
