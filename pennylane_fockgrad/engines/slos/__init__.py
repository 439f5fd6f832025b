"""Whole distributions, built by adding one photon at a time."""
