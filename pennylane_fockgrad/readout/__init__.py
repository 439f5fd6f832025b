"""From photon numbers to the quantities that were asked for.

An engine stops at the photons that reach each mode. This folder passes them through the detectors
(`response`), applies the conditions, and gives exact results (`exact`, `coherent`) or finite shots
(`shots`). `outcomes` lists the labels of a distribution.
"""
