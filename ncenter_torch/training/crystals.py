"""What training needs to know of crystals."""

import logging
import math
from collections.abc import Iterable, Sequence
from itertools import chain, islice

import numpy as np
import torch
from ase import Atoms

from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.data.convert.two_center import require_two_center
from ncenter_torch.data.dataset import name_of
from ncenter_torch.errors import InputError
from ncenter_torch.evaluation.crystals import KPOINTS, blind_difference, block_squares, difference
from ncenter_torch.models.matrix import MatrixModel
from ncenter_torch.orbitals.sparse import MAX_DENSE
from ncenter_torch.orbitals.spectra import MIN_OVERLAP
from ncenter_torch.structures.cutoff import CUTOFF_WIDTH
from ncenter_torch.training import ranks
from ncenter_torch.training.settings import Recipe

log = logging.getLogger(__name__)

SIGNIFICANT = 1e-4
"""Blocks with a larger element (Hartree) should lie within the pair cutoff."""

SMALL_OVERLAP = 3e-3
"""Directions of S(k) below this may make ghost bands. Dropping higher ones would cost the true bands too much."""

MAX_CHECKED = 20


def learns_overlap(
    dataset: Sequence[ElectronicStructure], structures: Sequence[Atoms], recipe: Recipe, init: MatrixModel | None
) -> bool:
    """Say whether the model must predict the overlap too, as one of crystals does. Check that the recipe suits them."""
    crystals = [index for index, atoms in enumerate(structures) if atoms.pbc.any()]
    with_overlap = init.with_overlap if init else bool(crystals) and recipe.target.name == "fock"
    if crystals or with_overlap:
        check_recipe(recipe)
    longest = 0.0, 0
    for index in crystals:
        if (crystal := dataset[index]).theory.is_gth:
            _require_unmirrored(crystal, name_of(dataset, index))
        longest = max(longest, (reach_of(crystal), index))
    if longest[0] > recipe.features.reach():
        log.warning(
            "%s has blocks up to %.1f Å, but the pair cutoff is %g Å, which will spoil its bands. Set %s=%g.",
            name_of(dataset, longest[1]),
            longest[0],
            recipe.features.reach(),
            "features.pair.cutoff" if hasattr(recipe.features, "pair") else "features.pair_cutoff",
            needed_pair_cutoff(dataset[longest[1]]),
        )
    return with_overlap


def _require_unmirrored(crystal: ElectronicStructure, name: str) -> None:
    try:
        if crystal.known_overlap is not None:
            require_two_center(crystal.sparse_overlap, crystal.atoms)
    except InputError:
        raise InputError(
            f"{name}: its overlap does not fit its positions. Release 1 labelled some left-handed cells, and some "
            "wires and sheets, with mirrored cell shifts. Label it again."
        ) from None


def check_recipe(recipe: Recipe) -> None:
    """Refuse settings with which crystals cannot be learned."""
    if recipe.target.name not in ("fock", "overlap"):
        raise InputError(f"the data have crystals, which take target=fock or overlap, not {recipe.target.name}.")
    if recipe.features.level or recipe.baseline or recipe.trainer.loss.spectral:
        raise InputError(
            "the data have crystals, which take features=density or geometry, no baseline, and no loss but that "
            "on the blocks. +experiment=crystal is such a recipe."
        )


def needed_pair_cutoff(crystal: ElectronicStructure) -> float:
    """Return a pair cutoff (Å) that begins to fade only after all significant blocks."""
    return math.ceil(2 * (reach_of(crystal) + CUTOFF_WIDTH)) / 2


def reach_of(crystal: ElectronicStructure) -> float:
    """Return the length (Å) of the longest significant block, whatever the zero of energy."""
    matrices = [crystal.sparse]
    if crystal.target == "fock" and crystal.known_overlap is not None:
        overlap = crystal.sparse_overlap
        matrices = [overlap, crystal.sparse.plus(-float(np.median(crystal.sparse.on_site_diagonal())), overlap)]
    return max(matrix.reach(crystal.atoms, SIGNIFICANT) for matrix in matrices)


def overlap_threshold(pairs: Iterable[tuple[ElectronicStructure, ElectronicStructure]]) -> float:
    """Return the threshold for a model that has these (predicted, reference) crystals.

    It is the largest error of S(k), plus along the overlap's small directions that of H(k) − E_F S(k) in Hartree. An
    eigenvalue of S above that cannot magnify them to more than a Hartree, and the bands of such directions lie higher.
    """
    crystals = islice((pair for pair in pairs if pair[1].is_crystal), MAX_CHECKED)
    errors = ranks.gather([_error_in_small_directions(*pair) for pair in crystals])
    return float(f"{np.clip(max(chain([0.0], *errors)), MIN_OVERLAP, SMALL_OVERLAP):.2g}")


def _error_in_small_directions(predicted: ElectronicStructure, reference: ElectronicStructure) -> float:
    of_hamiltonian = blind_difference(predicted, reference)
    of_overlap, size = difference(predicted.sparse_overlap, reference.sparse_overlap), reference.sparse.shape[-1]
    if size > MAX_DENSE:
        return sum(block_squares(of_hamiltonian).values()) ** 0.5
    errors = [0.0]
    for kpoint in torch.from_numpy(KPOINTS[: 1 + 1000 // size, None]):
        values, vectors = torch.linalg.eigh(reference.sparse_overlap.to_dense(kpoint)[0])
        errors.append(float(torch.linalg.eigvalsh(of_overlap.to_dense(kpoint)).abs().max()))
        if (small := vectors[:, values < SMALL_OVERLAP]).numel():
            parts = (small.mH @ each.to_dense(kpoint) @ small for each in (of_hamiltonian, of_overlap))
            errors.append(sum(float(torch.linalg.matrix_norm(part, 2).max()) for part in parts))
    return max(errors)
