"""From the real-space blocks of someone else's file to ours."""

import logging
from dataclasses import replace

import numpy as np
from ase import Atoms

from ncenter_torch.chemistry.checks import TOUCHING_OVERLAP, as_molecule
from ncenter_torch.chemistry.periodicity import as_crystal
from ncenter_torch.data.formats.conventions import orbital_order
from ncenter_torch.data.formats.records import BlockRecord, Record
from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.orbitals.sparse import BlockMatrix, Pair, pair_vectors, reverse, stack

log = logging.getLogger(__name__)

IMAGE_OVERLAP = 1e-4
"""A molecule that overlaps more than this with its periodic images gives a warning."""

_NEIGHBOURS = 4


def out_of_its_box(record: BlockRecord) -> BlockRecord:
    """Return a crystal as it is, and a molecule in one piece, without the blocks that reach its images."""
    molecule = as_molecule(record.atoms)
    if molecule.pbc.any():
        return record
    moves = record.atoms.cell.scaled_positions(molecule.positions - record.atoms.positions).round()

    def is_inside(pair: Pair) -> bool:
        return (moves[pair[1]] - moves[pair[0]]).tolist() == list(pair[2:])

    outside = max((np.abs(block).max() for pair, block in record.overlap.items() if not is_inside(pair)), default=0)
    if outside > TOUCHING_OVERLAP:
        return replace(record, atoms=as_crystal(record.atoms))
    if outside > IMAGE_OVERLAP:
        log.warning(
            "%s is read as a molecule, without its overlaps of up to %.1g with its images.", record.name, outside
        )
    matrix, overlap = (
        {(*pair[:2], 0, 0, 0): block for pair, block in blocks.items() if is_inside(pair)}
        for blocks in (record.matrix, record.overlap)
    )
    return replace(record, atoms=molecule, matrix=matrix, overlap=overlap)


def cluster(record: BlockRecord) -> Record:
    """Return one atom of each element and their nearest neighbours, as a molecule whose overlap can be tested."""
    atoms, pairs = record.atoms, np.array(sorted({*record.overlap, *map(reverse, record.overlap)}))
    order = np.linalg.norm(pair_vectors(pairs, atoms), axis=1).argsort(kind="stable")
    centers = np.unique(atoms.numbers, return_index=True)[1]
    near = [pairs[order][pairs[order, 0] == center][: _NEIGHBOURS + 1, 1:] for center in centers]
    sites = np.unique(np.vstack(near), axis=0)  # (site, 4): an atom and its cell
    sizes = [sum(2 * l + 1 for l in record.shells[z]) for z in atoms.numbers.tolist()]

    def block(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        pair = (first[0], second[0], *(second[1:] - first[1:]))
        if reverse(pair) in record.overlap:
            return record.overlap[reverse(pair)].T
        return record.overlap.get(pair, np.zeros((sizes[pair[0]], sizes[pair[1]])))

    overlap = np.block([[block(first, second) for second in sites] for first in sites])
    members = Atoms(atoms.numbers[sites[:, 0]], atoms.positions[sites[:, 0]] + sites[:, 1:] @ atoms.cell.array)
    return Record(record.name, members, overlap, overlap, shells=record.shells)


def both_matrices(record: BlockRecord, basis: Basis, convention: str, signs: dict[int, np.ndarray]) -> BlockMatrix:
    """Return the stack (H, S) in PySCF's order, with each element's orbitals multiplied by its `signs`."""
    both = stack([BlockMatrix.from_dict(x, record.atoms.numbers, basis) for x in (record.matrix, record.overlap)])
    orders, values = {z: orbital_order(shells, convention) for z, shells in basis.shells.items()}, {}
    for kind, blocks in both.values.items():
        (rows, row_signs), (columns, column_signs) = orders[kind[0]], orders[kind[-1]]
        factors = np.outer(row_signs * signs[kind[0]], column_signs * signs[kind[-1]])
        values[kind] = blocks[..., rows[:, None], columns] * blocks.new_tensor(factors)
    return replace(both, values=values)
