"""Distorted crystals to train on, and twisted bilayers to predict."""

from collections.abc import Callable

import numpy as np
from ase import Atoms, build

from ncenter_torch.settings import require_count

LATTICE, LAYER_DISTANCE = 2.46, 3.4
"""Of graphene and its bilayers, in Å."""


def sample_graphene(n: int, seed: int = 0) -> list[Atoms]:
    """Return cells of 2 and of 8 atoms in turn, with strains of ± 1.5 % and atoms moved by ± 0.03 Å along each axis."""
    rng, cells = _generator(n, seed), []
    for index in range(n):
        atoms = build.graphene(a=LATTICE, size=(1 + index % 2, 1 + index % 2, 1), vacuum=7.5)
        xx, yy, xy = rng.normal(scale=0.015, size=3)
        cells.append(_distorted(atoms, np.array([[xx, xy / 2, 0], [xy / 2, yy, 0], [0, 0, 0]]), 0.03, rng))
    return cells


def sample_silicon(n: int, seed: int = 0) -> list[Atoms]:
    """Return cells of 2 and of 4 atoms in turn, with strains of ± 1 % and atoms moved by ± 0.04 Å along each axis."""
    rng, cells = _generator(n, seed), []
    for index in range(n):
        strain = rng.normal(scale=0.01, size=(3, 3))
        cells.append(_distorted(build.bulk("Si").repeat((1 + index % 2, 1, 1)), (strain + strain.T) / 2, 0.04, rng))
    return cells


def sample_bilayers(n: int, seed: int = 0) -> list[Atoms]:
    """Return graphene bilayers of 4 atoms at any shift and 3.3-3.5 Å apart, with atoms moved by ± 0.01 Å."""
    rng, cells = _generator(n, seed), []
    for _ in range(n):
        lower = build.graphene(a=LATTICE, vacuum=9)
        upper = lower.copy()
        upper.positions += rng.uniform(size=2) @ lower.cell[:2] + [0, 0, LAYER_DISTANCE + rng.uniform(-0.1, 0.1)]
        cells.append(_distorted(lower + upper, np.zeros((3, 3)), 0.01, rng))
    return cells


def twisted_bilayer(m: int) -> Atoms:
    """Return the commensurate graphene bilayer of 4 (3m² + 3m + 1) atoms: 21.8° for m=1, 13.2° for 2, 3.5° for 9."""
    require_count("m", m)
    layers = []
    for height, (a, b) in enumerate([(m, m + 1), (m + 1, m)]):
        layer = build.make_supercell(build.graphene(a=LATTICE, vacuum=9), [[a + b, b, 0], [-b, a, 0], [0, 0, 1]])
        layer.rotate(layer.cell[0], "x", rotate_cell=True)
        layer.positions[:, 2] += height * LAYER_DISTANCE
        layers.append(layer)
    return layers[0] + layers[1]


SAMPLERS: dict[str, Callable[[int, int], list[Atoms]]] = {
    "graphene": sample_graphene,
    "silicon": sample_silicon,
    "bilayer": sample_bilayers,
}


def _generator(n: int, seed: int) -> np.random.Generator:
    require_count("the number of structures", n)
    require_count("seed", seed, least=0)
    return np.random.default_rng(seed)


def _distorted(atoms: Atoms, strain: np.ndarray, noise: float, rng: np.random.Generator) -> Atoms:
    deformation = np.eye(3) + strain
    positions = atoms.positions @ deformation + rng.normal(scale=noise, size=(len(atoms), 3))
    return Atoms(atoms.numbers, positions.round(8), cell=(atoms.cell @ deformation).round(8), pbc=atoms.pbc)
