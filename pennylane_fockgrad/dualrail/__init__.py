"""Qubit circuits on photons, with one photon on two wires for each qubit."""
