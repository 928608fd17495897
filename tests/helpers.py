"""Small structures, matrices and models that many tests share."""

import csv
from pathlib import Path

import numpy as np
import torch
from ase import Atoms
from ase.build import molecule
from scipy.spatial.transform import Rotation

from ncenter_torch.chemistry.molecule import basis_for, to_mole
from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.evaluation.metrics import evaluate

SMALL = {
    "density": {"cutoff": 3.0, "width": 0.3, "n_max": 3, "l_max": 3},
    "pair": {"cutoff": 3.5},
    "channels": [3, 8],
    "pair_radial": 2,
    "lambda_max": 3,
}
"""Features that fit in a moment."""


def rows_of(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def distorted(name, seed, amount=0.08):
    atoms = molecule(name)
    atoms.positions += np.random.default_rng(seed).normal(scale=amount, size=(len(atoms), 3))
    return atoms


def orthogonal(seed, improper=False):
    return Rotation.random(random_state=seed).as_matrix() * (-1 if improper else 1)


def moved(atoms, matrix=None, shift=0.0, order=None):
    matrix = np.eye(3) if matrix is None else matrix
    order = np.arange(len(atoms)) if order is None else order
    info = {key: matrix @ value if key == "field" else value for key, value in atoms.info.items()}
    return Atoms(atoms.numbers[order], atoms.positions[order] @ matrix.T + shift, info=info)


def core_hamiltonian(atoms, theory=Theory("sto-3g")):  # noqa: B008
    """A real, exactly equivariant matrix that needs no SCF."""
    mol = to_mole(atoms, theory)
    matrix = mol.intor("int1e_kin") + mol.intor("int1e_nuc")
    return ElectronicStructure(atoms, matrix, "fock", basis_for(atoms.numbers, theory), theory)


def assert_same(actual, expected, atol=1e-10):
    """Compare two containers of tensors."""
    assert actual.keys() == expected.keys()
    for key in expected:
        torch.testing.assert_close(
            actual[key], expected[key], rtol=0, atol=atol, msg=lambda text, k=key: f"{k}: {text}"
        )


def errors(model, entries):
    """Return the metrics of a model of matrices."""
    return evaluate(zip(model.predict([entry.atoms for entry in entries]), entries, strict=True)).metrics()
