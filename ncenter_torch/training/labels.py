"""From reference calculations to what a model's head should give for them."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from ase import Atoms

from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.chemistry.results.molecule import Molecule
from ncenter_torch.data.dataset import name_of
from ncenter_torch.data.labelling.calculations import COARSE_LEVELS
from ncenter_torch.errors import InputError, about
from ncenter_torch.models.baselines import Baseline
from ncenter_torch.models.matrix import MatrixModel
from ncenter_torch.orbitals.sparse import Matrix
from ncenter_torch.orbitals.spectra import MIN_OVERLAP, occupied_projector, transform
from ncenter_torch.structures.batch import Batch
from ncenter_torch.symmetry.blocks import Blocks
from ncenter_torch.training import ranks
from ncenter_torch.training.examples import Examples, Shared
from ncenter_torch.training.gradient.losses import Loss, Spectrum
from ncenter_torch.training.progress import track
from ncenter_torch.training.streaming import Spool

log = logging.getLogger(__name__)


def examples_for(
    model: MatrixModel,
    dataset: Sequence[ElectronicStructure],
    structures: list[Atoms],
    loss: Loss,
    zeros: np.ndarray | None = None,
) -> Examples:
    """Prepare this rank's share of the labels, on disk.

    Without a loss on the blocks, the reference matrices go unused: the fit starts from the relaxed guess.

    Args:
        zeros: the energy to take off each crystal's label.
    """
    if loss.spectral and any(model.spins):
        raise InputError("all losses but that on the blocks serve closed shells only, but there are open ones.")
    indices, progress = ranks.share(range(len(structures))), ranks.own() == 0
    own, names = [structures[index] for index in indices], [name_of(dataset, index) for index in indices]
    integrals = model.integrals(own, progress=progress)
    log.info("Preparing %d %s matrices.", len(structures), model.target)

    def references() -> Iterator[ElectronicStructure]:
        return (_reference(model, dataset[index], name) for index, name in zip(indices, names, strict=True))

    # A model that relaxes and is tuned on levels alone takes the response to its own predictions.
    respond_to = references() if loss.uses_matrices else (model.predict_cached([atoms])[0] for atoms in own)
    baselines = model.offset.of_labels(respond_to, own, names, progress)
    start = model.baseline if model.baseline in COARSE_LEVELS else "relaxed_guess"
    guess = Baseline(None if loss.uses_matrices else start, model.target, model.basis, model.theory)
    guesses = guess.matrices(own, guess.cached(own, progress))

    values, spectra = Spool[Matrix](), Spool[Spectrum]() if loss.spectral else None
    rows = zip(track(indices, "Preparing targets"), names, references(), baselines, guesses, strict=True)
    for index, name, reference, baseline, guessed in rows:
        with about(name):
            if zeros is not None and zeros[index]:
                reference = replace(reference, stored=reference.sparse.plus(-zeros[index], reference.sparse_overlap))
            values[index] = model.label(reference if guessed is None else replace(reference, stored=guessed), baseline)
            if spectra is not None:
                spectra[index] = spectrum_of(reference, baseline, bool(loss.dipole), bool(loss.density))
    return Examples(model, structures, values, None if integrals is None else Shared(integrals), spectra)


def collate_for(model: MatrixModel) -> Callable[[Sequence[ElectronicStructure]], tuple[Batch, Blocks]]:
    """Return a `collate_fn` for a plain DataLoader over a dataset: it gives a batch, and what `model(batch)` should be.

    Integrals and baselines are cached on disk. For a network that is not one of our models, see `data.collate`.
    """
    return partial(_collate, model)


def _collate(model: MatrixModel, entries: Sequence[ElectronicStructure]) -> tuple[Batch, Blocks]:
    names = [entry.atoms.get_chemical_formula() for entry in entries]
    structures = model.check([entry.atoms for entry in entries], names)
    references = list(map(partial(_reference, model), entries, names))
    labels = list(map(model.label, references, model.offset.of_labels(references, structures, names, False)))
    batch = model.batch(structures, model.integrals(structures, progress=False))
    return batch, model.layout.to_blocks(labels, batch)


def _reference(model: MatrixModel, entry: ElectronicStructure, name: str) -> ElectronicStructure:
    with about(name):
        if entry.theory != model.theory:
            raise InputError(f"its level of theory is {entry.theory}, but the model's is {model.theory}.")
        reference = entry.to(model.target)
        reference.by_spin()  # refuses a number of matrices that contradicts the spin
        if model.target == "fock" and model.baseline in COARSE_LEVELS and Molecule.of(reference).directions is not None:
            raise InputError(
                f"its overlap has eigenvalues below {MIN_OVERLAP:g}, which magnify the errors of a learned Fock "
                "matrix until the coarse SCF fills the wrong orbitals. Use target=lowdin."
            )
    return reference


def spectrum_of(
    reference: ElectronicStructure, baseline: np.ndarray | None, with_dipole: bool, with_orbitals: bool = False
) -> Spectrum:
    molecule = Molecule.of(reference)
    position = dipole = None
    if with_dipole:
        from ncenter_torch.chemistry.molecule import to_mole  # loads PySCF

        factor = molecule.orthogonaliser.mT
        position = transform(torch.tensor(to_mole(reference.atoms, reference.theory).intor("int1e_r")), factor)
        projector = occupied_projector(transform(torch.tensor(molecule.fock), factor), reference.n_occupied)
        dipole = -2 * (projector * position).sum(dim=(1, 2))
    offset, levels = None if baseline is None else torch.tensor(baseline), torch.tensor(molecule.orbital_energies)
    orbitals = molecule.eigenvectors_of_target if with_orbitals else None
    return Spectrum(offset, molecule.frame, levels, reference.n_occupied, position, dipole, orbitals)
