"""The errors of a molecule's matrix, levels and orbitals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ncenter_torch.chemistry.results.electronic_structure import HAMILTONIANS, ElectronicStructure, basis_of
from ncenter_torch.chemistry.results.molecule import Molecule
from ncenter_torch.errors import InputError
from ncenter_torch.evaluation.summary import Evaluation, Levels
from ncenter_torch.orbitals import spectra
from ncenter_torch.orbitals.blocks import block_errors

DEGENERACY = 1e-5
"""Reference levels closer than this (Hartree) count as one level in the orbital similarity."""


def compare(pairs: Sequence[tuple[ElectronicStructure, ElectronicStructure]]) -> Evaluation:
    evaluation = Evaluation(pairs[0][0].target)
    spins = [(difference, pair[1].atoms) for pair in pairs for difference in _add(evaluation, *pair)]
    differences, structures = zip(*spins, strict=True)
    sizes = torch.tensor([len(difference) for difference in differences])
    for label, squares in block_errors(differences, structures, basis_of(evaluation.target, pairs[0][0].basis)).items():
        evaluation.block_squares[label] += (squares / sizes).sum().item()
    return evaluation


def matrix_error(predicted: ElectronicStructure, reference: ElectronicStructure) -> float:
    spins = zip(predicted.by_spin(), reference.by_spin(), strict=True)
    return float(np.mean([np.square(p.matrix - r.matrix).sum() / len(p.matrix) for p, r in spins]) ** 0.5)


def _add(evaluation: Evaluation, predicted: ElectronicStructure, reference: ElectronicStructure) -> list[Tensor]:
    """Record all but the block errors of one structure, and return the error matrix of each spin."""
    predicted = replace(predicted, known_overlap=reference.known_overlap)
    sizes = predicted.matrix.shape[-1], reference.matrix.shape[-1]
    if sizes[0] != sizes[1]:
        raise InputError(f"a prediction has {sizes[0]} orbitals, but its reference {sizes[1]}.")
    differences = [_add_spin(evaluation, *pair) for pair in zip(predicted.by_spin(), reference.by_spin(), strict=True)]
    if predicted.estimate is not None:
        evaluation.add_coverage(predicted.estimate, matrix_error(predicted, reference))
        if evaluation.target in HAMILTONIANS and _n_occupied(predicted):
            errors = np.abs([levels.errors for levels in evaluation.levels[-len(differences) :]])
            evaluation.levels_within_estimate.append(float(np.mean(errors <= predicted.level_errors)))
    return differences


def _add_spin(evaluation: Evaluation, predicted: ElectronicStructure, reference: ElectronicStructure) -> Tensor:
    matrices = torch.tensor(np.stack([predicted.matrix, reference.matrix]), dtype=torch.float64)
    difference = matrices[0] - matrices[1]
    if not difference.isfinite().all():
        raise InputError("a predicted or a reference matrix contains NaN or infinity.")
    evaluation.squares.append(difference.square().sum().item() / len(difference))

    if evaluation.target == "lowdin":
        ordinary = spectra.undo_lowdin(difference, _overlap(reference))
        evaluation.element_errors.append(ordinary.abs().mean().item())
    elif evaluation.target in ("fock", "density", "overlap"):
        evaluation.element_errors.append(difference.abs().mean().item())

    if evaluation.target in HAMILTONIANS:
        if (frame := Molecule.of(reference).frame) is not None:
            matrices = spectra.transform(matrices, frame.mT)
        energies, orbitals = (part.numpy() for part in torch.linalg.eigh(matrices))
        levels = Levels(energies[0], energies[1], _n_occupied(reference))
        evaluation.levels.append(levels)
        if levels.n_occupied:
            evaluation.similarities.append(_similarity(orbitals[0], orbitals[1], levels))
    return difference


def _n_occupied(entry: ElectronicStructure) -> int:
    """Where the electrons are not known, there are no errors of occupied levels or of the gap."""
    try:
        return entry.n_occupied
    except InputError:
        return 0


def _similarity(predicted: np.ndarray, reference: np.ndarray, levels: Levels) -> float:
    """Return the mean |cos| between occupied orbitals, the columns of two orthogonal matrices.

    Any mixture of degenerate orbitals is as right as another, so the angle is to their whole subspace.
    """
    occupied = slice(levels.n_occupied)
    same_level = np.abs(levels.reference[:, None] - levels.reference[occupied]) < DEGENERACY
    cosines = reference.T @ predicted[:, occupied]  # (all reference orbitals, occupied predicted ones)
    return float(np.linalg.norm(cosines * same_level, axis=0).clip(max=1).mean())


def _overlap(structure: ElectronicStructure) -> Tensor:
    return torch.tensor(np.ascontiguousarray(structure.overlap), dtype=torch.float64)
