"""The errors of a crystal's blocks and bands."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from ase.units import Hartree
from scipy.stats import qmc

from ncenter_torch.chemistry.results.electronic_structure import HAMILTONIANS, ElectronicStructure
from ncenter_torch.errors import InputError
from ncenter_torch.evaluation.summary import Evaluation, Levels
from ncenter_torch.orbitals.blocks import MatrixBlocks
from ncenter_torch.orbitals.kspace import is_band
from ncenter_torch.orbitals.sparse import BlockMatrix, mean_of_stack, stack

WINDOW = 5 / Hartree
"""`mae_bands_mev` covers the reference bands within this distance of the Fermi level."""

KPOINTS = qmc.Halton(3, scramble=False).random(32)
"""Where bands are compared: Γ, and points that fill the Brillouin zone evenly but lie on no mesh."""


def compare(pairs: Sequence[tuple[ElectronicStructure, ElectronicStructure]]) -> Evaluation:
    """Compare but for a constant in each crystal's energies. Each k-point and spin has its own `Levels`."""
    evaluation = Evaluation(pairs[0][0].target)
    for predicted, reference in pairs:
        errors = blind_difference(predicted, reference)
        blocks = block_squares(errors)
        evaluation.squares.append(sum(blocks.values()))
        evaluation.element_errors.append(mean_element(errors))
        for label, squares in blocks.items():
            evaluation.block_squares[label] += squares
        if predicted.estimate is not None:
            evaluation.add_coverage(predicted.estimate, evaluation.squares[-1] ** 0.5)
        if evaluation.target in HAMILTONIANS:
            _add_bands(evaluation, predicted, reference)
    return evaluation


def _add_bands(evaluation: Evaluation, predicted: ElectronicStructure, reference: ElectronicStructure) -> None:
    ours, theirs, level = predicted.band_structure(KPOINTS), reference.band_structure(KPOINTS), fermi_level(reference)
    shift = band_shift(ours.energies, theirs.energies, level)
    rows = (x.reshape(-1, x.shape[-1]) for x in (ours.energies - shift, theirs.energies))
    for own, wanted in zip(*rows, strict=True):
        both = is_band(own) & is_band(wanted)
        n_full = 0 if level is None else int((wanted[both] < level).sum())
        evaluation.levels.append(Levels(own[both], wanted[both], n_full))
    if (near := near_fermi_level(theirs.energies, level)).any():
        evaluation.band_errors.append(np.abs(ours.energies - shift - theirs.energies)[near].mean())
        evaluation.zero_shifts.append(abs(shift))
        evaluation.doubtful_bands.append(float((ours.doubtful | theirs.doubtful)[near].mean()))


def band_shift(predicted: np.ndarray, reference: np.ndarray, level: float | None) -> float:
    """Return the median error of the bands near the Fermi level, or without any such of the lower half."""
    near = near_fermi_level(reference, level)
    return float(np.median((predicted - reference)[near if near.any() else reference <= np.median(reference)]))


def matrix_error(predicted: ElectronicStructure, reference: ElectronicStructure) -> float:
    return sum(block_squares(blind_difference(predicted, reference)).values()) ** 0.5


def natural_zero(crystal: ElectronicStructure) -> float:
    """Return an energy that moves with a crystal's zero: its Fermi level, or else its median on-site energy."""
    level = fermi_level(crystal)
    return float(np.median(crystal.sparse.on_site_diagonal())) if level is None else level


def blind_difference(predicted: ElectronicStructure, reference: ElectronicStructure) -> BlockMatrix:
    """Return the error of H − E_F S, where the prediction's E_F is whatever makes it least."""
    if reference.target != "fock" or predicted.known_overlap is None or reference.known_overlap is None:
        return difference(predicted.sparse, reference.sparse)
    wanted = reference.sparse.plus(-natural_zero(reference), reference.sparse_overlap)
    errors, overlap = difference(predicted.sparse, wanted), predicted.sparse_overlap
    both = stack([errors if errors.ndim == 2 else cast(BlockMatrix, mean_of_stack(errors)), overlap])
    along, squares = np.sum([len(kind) * (x * x[1]).sum(dim=(1, 2, 3)).numpy() for kind, x in both.values.items()], 0)
    return errors.plus(-along / squares if squares else 0, overlap)


def difference(predicted: BlockMatrix, reference: BlockMatrix) -> BlockMatrix:
    if predicted.shape != reference.shape:
        raise InputError(f"a prediction has the shape {predicted.shape}, but its reference {reference.shape}.")
    errors = stack([predicted, reference]).map(lambda both: both[0] - both[1])
    if not all(values.isfinite().all() for values in errors.values.values()):
        raise InputError("a predicted or a reference matrix contains NaN or infinity.")
    return errors


def block_squares(errors: BlockMatrix) -> dict[str, float]:
    """Return the summed squares of each (Q, λ) block, over the number of orbitals in the cell and of spins."""
    layout = MatrixBlocks(errors.basis, errors.values)
    squares: dict[str, float] = {}
    for key, values in layout.couple(errors.values).items():
        totals = values.square().sum(dim=(-3, -2)).reshape(-1, values.shape[-1]).mean(dim=0) / errors.shape[-1]
        squares.update(zip(layout.labels(key), totals.tolist(), strict=True))
    return squares


def mean_element(errors: BlockMatrix) -> float:
    """Return the mean absolute element of the blocks that are held, in both directions."""
    parts = [values.flatten().repeat(len(kind)) for kind, values in errors.values.items()]
    return float(torch.cat(parts).abs().mean())


def fermi_level(crystal: ElectronicStructure) -> float | None:
    """Return the Fermi level, or None if the electrons are not known."""
    try:
        return crystal.fermi_level
    except InputError:
        return None


def near_fermi_level(energies: np.ndarray, level: float | None) -> np.ndarray:
    return np.zeros(energies.shape, dtype=bool) if level is None else np.abs(energies - level) < WINDOW
