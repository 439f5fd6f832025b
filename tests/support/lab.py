"""Circuits for the remote tests. As a script, it trains a mesh on a stand-in QPU.

Usage: python lab.py URL JOURNAL
"""

import json
import sys

import numpy as np
import pennylane as qml

import pennylane_fockgrad as fg

WEIGHTS = np.random.default_rng(0).uniform(0, 3, (6, 2))
TARGET = np.array([0.4, 0.35, 0.6, 0.65])
STEPS, RATE, SHOTS = 8, 0.2, 10**6


def remote(function, backend, shots=2000, **options):
    """A QNode on `backend`, which is a stand-in or one of its clients."""
    backend = backend.computer() if hasattr(backend, "computer") else backend
    device = qml.device("fockgrad.perceval", backend=backend, **options)
    return qml.QNode(function, device, shots=shots)


def chip(weights, transmission=0.06):
    """The manual's example, which describes the stand-in QPU."""
    fg.FockState([1, 0, 1, 0], wires=range(4), indistinguishability=0.92, g2=0.01)
    fg.RectangularMesh(weights, wires=range(4))
    fg.Loss(transmission, wires=range(4))
    fg.Threshold(wires=range(4))
    fg.PostSelect(2, wires=range(4))


def clicks(weights):
    chip(weights)
    return qml.expval(fg.Number(0))


def click_rates(weights):
    chip(weights)
    return [qml.expval(fg.Number(wire)) for wire in range(4)]


def train(qnode, steps=STEPS, rate=RATE):
    """Fit the four detectors' click rates to `TARGET`."""

    def cost(weights):
        return qml.numpy.sum((qml.numpy.stack(qnode(weights)) - TARGET) ** 2)

    weights, optimiser = qml.numpy.array(WEIGHTS), qml.GradientDescentOptimizer(rate)
    for _ in range(steps):
        weights = optimiser.step(cost, weights)
    return weights


if __name__ == "__main__":
    import loopback
    import perceval as pcvl
    from stand_in import TOKEN

    loopback.install()
    url, journal = sys.argv[1:]
    layer = pcvl.QuandelaCommunicationLayer("qpu:stand-in", TOKEN, url, {})
    qnode = remote(click_rates, pcvl.RemoteComputer(layer), SHOTS, journal=journal)
    print(json.dumps(train(qnode).tolist()))
