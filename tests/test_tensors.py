"""Telling array frameworks apart."""

import subprocess
import sys

import jax
import numpy as np
import pennylane as qml
import pytest
import torch

from pennylane_fockgrad.tensors import framework_of, is_traced, to_numpy


class Subclass(torch.Tensor):
    pass


@pytest.mark.parametrize(
    ("value", "framework", "traced"),
    [
        ([0.5], "numpy", False),
        (qml.numpy.array([0.5], requires_grad=True), "numpy", False),
        (jax.numpy.array([0.5]), "jax", False),
        (torch.tensor([0.5]), "torch", False),
        (torch.nn.Parameter(torch.tensor([0.5])), "torch", True),
        (torch.tensor([0.5], requires_grad=True).as_subclass(Subclass), "torch", True),
        (torch.tensor([-0.5j]).conj().imag, "torch", False),
    ],
)
def test_values_outside_a_gradient(value, framework, traced):
    assert (framework_of(value), is_traced(value)) == (framework, traced)
    assert type(to_numpy(value)) is np.ndarray
    assert to_numpy(value).tolist() == [0.5]


@pytest.mark.parametrize(
    ("framework", "differentiate"),
    [
        ("autograd", lambda f: qml.grad(qml.grad(f))(qml.numpy.array(0.5))),
        ("jax", lambda f: jax.grad(jax.grad(f))(0.5)),
        ("torch", lambda f: torch.autograd.functional.hessian(f, torch.tensor(0.5))),
    ],
)
def test_values_inside_a_gradient(framework, differentiate):
    seen = []
    differentiate(lambda x: seen.append((framework_of(x), is_traced(x), to_numpy(x))) or x**3)
    assert seen == [(framework, True, 0.5)]


def test_other_values_import_no_framework():
    code = (
        "import sys; from pennylane_fockgrad import tensors; before = set(sys.modules); "
        "tensors.is_traced([1.0]); tensors.to_numpy(range(2)); "
        "print(sorted({'torch', 'jax'} & set(sys.modules) - before), 'torch' in before)"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "[] False"
