"""Writing DeepH's current layout."""

import json
import logging
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import ase.io
import numpy as np
import scipy.sparse
from ase import Atoms
from ase.data import chemical_symbols
from ase.units import Hartree

from ncenter_torch.chemistry.checks import as_molecule, is_magnetic
from ncenter_torch.chemistry.lattice import half_of, mesh_points
from ncenter_torch.chemistry.results.band_structure import SPARSE_FROM
from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.chemistry.state import charge_of, spin_of
from ncenter_torch.data.formats.conventions import orbital_order
from ncenter_torch.data.formats.deeph import CONVENTION, THRESHOLD_KEY, VALENCE_KEY
from ncenter_torch.data.storage import hdf5
from ncenter_torch.errors import InputError, about
from ncenter_torch.files import refuse_existing_folder
from ncenter_torch.orbitals.factorisation import Factorisation, slices_of
from ncenter_torch.orbitals.sparse import BlockMatrix, stack

log = logging.getLogger(__name__)

VACUUM = 20.0
"""Å, in each direction that is not periodic: a POSCAR always is."""


def write_deeph(path: str | Path, entries: Iterable[ElectronicStructure]) -> None:
    """Write the folders 0, 1, ... within `path`, which appears only once it is whole."""
    path = Path(path).expanduser()
    refuse_existing_folder(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=f".{path.name}.", suffix=".partial", dir=path.parent) as temporary:
        whole, is_warned = Path(temporary, "whole"), False
        for index, entry in enumerate(entries):
            with about(f"structure {index} for {path}"):
                _write_one(whole / str(index), entry.to("fock"))
            if not is_warned and (is_warned := _may_have_ghosts(entry)):
                log.warning(
                    "the overlap of structure %d has eigenvalues below its threshold of %.2g. Another code must drop "
                    "those directions too, or it will find ghost bands.",
                    index,
                    entry.overlap_threshold,
                )
        if not whole.exists():
            raise InputError(f"there are no structures to write to {path}.")
        refuse_existing_folder(path)
        whole.replace(path)


def _write_one(folder: Path, entry: ElectronicStructure) -> None:
    if spin_of(entry.atoms) or is_magnetic(entry.atoms) or charge_of(entry.atoms):
        raise InputError("it has a charge, a spin or magnetic moments, for which DeepH's layout has no place.")
    both, level = stack([entry.sparse, entry.sparse_overlap]), 0.0
    with suppress(InputError):  # its electrons are not known
        level = entry.fermi_level
    info = {
        "atoms_quantity": len(entry.atoms),
        "orbits_quantity": both.shape[-1],
        "orthogonal_basis": False,
        "spinful": False,
        "fermi_energy_eV": Hartree * level,
        "elements_orbital_map": {chemical_symbols[z]: entry.basis.shells[z] for z in entry.atoms.numbers.tolist()},
    }
    if entry.knows_electrons:
        info["occupation"] = entry.basis.n_electrons(entry.atoms.numbers)
        info[VALENCE_KEY] = {chemical_symbols[z]: entry.basis.n_electrons([z]) for z in entry.atoms.numbers.tolist()}
    if entry.overlap_threshold is not None:
        info[THRESHOLD_KEY] = entry.overlap_threshold
    folder.mkdir(parents=True)
    (folder / "info.json").write_text(json.dumps(info), encoding="utf-8")
    ase.io.write(folder / "POSCAR", _in_a_box(as_molecule(entry.atoms)), format="vasp")
    _write_blocks(folder / "hamiltonian.h5", both[0], Hartree)
    _write_blocks(folder / "overlap.h5", both[1], 1.0)


def _may_have_ghosts(entry: ElectronicStructure) -> bool:
    if entry.overlap_threshold is None:
        return False
    overlap = entry.sparse_overlap
    mesh = (1, 1, 1) if overlap.shape[-1] > SPARSE_FROM else (3, 3, 3)
    kpoints = mesh_points(mesh)[half_of(mesh)[0]]
    slices, threshold = slices_of(overlap), entry.overlap_threshold * scipy.sparse.eye_array(overlap.shape[-1])
    return any(Factorisation((overlap.to_scipy(k) - threshold).tocsr(), slices).n_negative for k in kpoints)


def _in_a_box(atoms: Atoms) -> Atoms:
    periodic = atoms.pbc & atoms.cell.array.any(axis=1)
    cell = atoms.cell.array * periodic[:, None]
    normals = Atoms(cell=cell).cell.complete().array[~periodic]
    cell[~periodic] = normals * (np.ptp(atoms.positions @ normals.T, axis=0) + VACUUM)[:, None]
    return Atoms(atoms.numbers, atoms.positions, cell=cell, pbc=True)


def _write_blocks(path: Path, matrix: BlockMatrix, unit: float) -> None:
    orders = {z: orbital_order(shells, "pyscf", CONVENTION)[0] for z, shells in matrix.basis.shells.items()}
    own = [orders[z] for z in matrix.numbers.tolist()]  # these two conventions have the same signs
    blocks = {(*shift, i, j): block[np.ix_(own[i], own[j])] for (i, j, *shift), block in matrix.items()}
    with hdf5.create(path) as (file, _):
        file["atom_pairs"] = np.array(list(blocks))
        file["chunk_boundaries"] = np.cumsum([0, *(block.size for block in blocks.values())])
        file["chunk_shapes"] = np.array([block.shape for block in blocks.values()])
        file["entries"] = unit * np.concatenate([block.ravel() for block in blocks.values()])
