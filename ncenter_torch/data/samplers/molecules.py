"""Structures to train on, without a download."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ase import Atoms, build
from ase.collections import g2
from scipy.spatial.transform import Rotation

from ncenter_torch.chemistry.state import spin_of
from ncenter_torch.data.samplers.crystals import sample_graphene
from ncenter_torch.data.samplers.thermal import sample_thermal
from ncenter_torch.data.structures import read_structures
from ncenter_torch.data.structures.paths import is_glob
from ncenter_torch.errors import InputError
from ncenter_torch.settings import require_count

__all__ = ["in_field", "molecule", "sample_graphene", "sample_thermal", "sample_water"]

_COMMON_NAMES = {"water": "H2O", "ethanol": "CH3CH2OH", "benzene": "C6H6"}


def molecule(name_or_path: str | Path) -> Atoms:
    """Return `water`, `ethanol`, `benzene`, a molecule that `ase.build.molecule` knows, or a file's first."""
    name = _COMMON_NAMES.get(str(name_or_path).lower(), str(name_or_path))
    if name in g2.names or name in ("C60", "Be2", "C7NH5", "BDA", "biphenyl"):
        atoms = build.molecule(name)
        if spin := spin_of(atoms):  # samples and files keep `info`, but not the moments
            atoms.info["spin"] = spin
        return atoms
    if not Path(name).expanduser().exists() and not is_glob(name):
        raise InputError(
            f"{name} is neither a file nor a known molecule: {', '.join(_COMMON_NAMES)}, "
            "or a name of ase.build.molecule such as CH3OH."
        )
    return read_structures(name)[0]


def sample_water(n: int, seed: int = 0) -> list[Atoms]:
    """Return distorted waters: O-H 1.00 ± 0.10 Å within 0.75-1.36, angle 102 ± 15° within 62-143."""
    require_count("the number of structures", n)
    require_count("seed", seed, least=0)
    draws = np.random.default_rng(seed).normal([1.0, 1.0, 102.0], [0.1, 0.1, 15.0], size=(n, 3))
    first, second, degrees = draws.clip([0.75, 0.75, 62.0], [1.36, 1.36, 143.0]).T
    positions = np.zeros((n, 3, 3))
    positions[:, 1, 0] = first
    positions[:, 2, 0] = second * np.cos(np.radians(degrees))
    positions[:, 2, 1] = second * np.sin(np.radians(degrees))
    return [Atoms("OH2", own) for own in positions.round(8)]  # as an XYZ file holds them, so both share a cache


def in_field(structures: Sequence[Atoms], field: float | Sequence[float], seed: int = 0) -> list[Atoms]:
    """Return randomly turned copies in a field (atomic units): this vector, or random ones up to this size."""
    rng = np.random.default_rng([seed, 1])
    placed = []
    for atoms in structures:
        placed.append(atoms.copy())
        placed[-1].positions = Rotation.random(random_state=rng).apply(atoms.positions)
        vector = field
        if not isinstance(field, Sequence):
            vector = Rotation.random(random_state=rng).apply([0, 0, field * rng.uniform() ** (1 / 3)])
        placed[-1].info["field"] = np.array(vector, dtype=float)
    return placed
