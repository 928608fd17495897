"""The errors of a crystal's blocks and bands."""

from collections.abc import Sequence

import numpy as np
import torch
from ase.units import Hartree
from scipy.stats import qmc

from ncenter_torch.chemistry.results.electronic_structure import HAMILTONIANS, ElectronicStructure
from ncenter_torch.errors import InputError
from ncenter_torch.evaluation.summary import Evaluation, Levels
from ncenter_torch.orbitals.blocks import MatrixBlocks
from ncenter_torch.orbitals.kspace import NO_BAND
from ncenter_torch.orbitals.sparse import BlockMatrix, stack

WINDOW = 5 / Hartree
"""`mae_bands_mev` covers the reference bands within this distance of the Fermi level."""

KPOINTS = qmc.Halton(3, scramble=False).random(32)
"""Where bands are compared: Γ, and points that fill the Brillouin zone evenly but lie on no mesh."""


def compare(pairs: Sequence[tuple[ElectronicStructure, ElectronicStructure]]) -> Evaluation:
    """Compare but for a constant in each crystal's energies. Each k-point and spin has its own `Levels`."""
    evaluation = Evaluation(pairs[0][0].target)
    for predicted, reference in pairs:
        level = fermi_level(reference) if evaluation.target in HAMILTONIANS else np.nan
        errors = blind_difference(predicted, reference, level)
        blocks = block_squares(errors)
        evaluation.squares.append(sum(blocks.values()))
        evaluation.element_errors.append(mean_element(errors))
        for label, squares in blocks.items():
            evaluation.block_squares[label] += squares
        if predicted.estimate is not None:
            evaluation.add_coverage(predicted.estimate, evaluation.squares[-1] ** 0.5)
        if evaluation.target in HAMILTONIANS:
            _add_bands(evaluation, predicted, reference, level)
    return evaluation


def _add_bands(
    evaluation: Evaluation, predicted: ElectronicStructure, reference: ElectronicStructure, level: float
) -> None:
    ours, theirs = predicted.band_structure(KPOINTS), reference.band_structure(KPOINTS)
    shift = band_shift(ours.energies, theirs.energies, level)
    rows = (x.reshape(-1, x.shape[-1]) for x in (ours.energies - shift, theirs.energies))
    for own, wanted in zip(*rows, strict=True):
        both = np.maximum(own, wanted) < NO_BAND / 2
        evaluation.levels.append(Levels(own[both], wanted[both], int((wanted[both] < level).sum())))
    if (near := np.abs(theirs.energies - level) < WINDOW).any():
        evaluation.band_errors.append(np.abs(ours.energies - shift - theirs.energies)[near].mean())
        evaluation.zero_shifts.append(abs(shift))
        evaluation.doubtful_bands.append(float((ours.doubtful | theirs.doubtful)[near].mean()))


def band_shift(predicted: np.ndarray, reference: np.ndarray, level: float) -> float:
    """Return the median error of the bands near the Fermi level, or without any such of the lower half."""
    near = np.abs(reference - level) < WINDOW
    return float(np.median((predicted - reference)[near if near.any() else reference <= np.median(reference)]))


def matrix_error(predicted: ElectronicStructure, reference: ElectronicStructure) -> float:
    return sum(block_squares(blind_difference(predicted, reference, fermi_level(reference))).values()) ** 0.5


def natural_zero(crystal: ElectronicStructure, level: float | None = None) -> float:
    """Return an energy that moves with a crystal's zero: its Fermi level, or else its median on-site energy."""
    level = fermi_level(crystal) if level is None else level
    return float(np.median(crystal.sparse.on_site_diagonal())) if np.isnan(level) else level


def blind_difference(predicted: ElectronicStructure, reference: ElectronicStructure, level: float) -> BlockMatrix:
    """Return the error of H − E_F S, where the prediction's E_F is whatever makes it least."""
    if reference.target != "fock" or predicted.known_overlap is None or reference.known_overlap is None:
        return difference(predicted.sparse, reference.sparse)
    wanted = reference.sparse.plus(-natural_zero(reference, level), reference.sparse_overlap)
    errors, overlap = difference(predicted.sparse, wanted), predicted.sparse_overlap
    both = stack([errors if errors.ndim == 2 else errors.map(lambda x: x.mean(dim=0)), overlap])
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


def fermi_level(reference: ElectronicStructure) -> float:
    """Return the Fermi level, or NaN if it is not known."""
    try:
        return reference.fermi_level
    except InputError:
        return np.nan
