"""Qubit circuits on photons, in the dual-rail encoding: one photon on two wires for each qubit.

`transform` holds the entry point, `dual_rail`. It has `decompose` reduce the circuit to one-qubit
gates and CZ, `gates` turn those into optics, and `measurements` turn qubit measurements into photon
counting, with the algebra in `paulis`.
"""
