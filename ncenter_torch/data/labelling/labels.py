"""Computing the Fock matrices of structures with PySCF."""

import hashlib
import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms

from ncenter_torch.chemistry.checks import check_structure, is_crystal
from ncenter_torch.chemistry.periodicity import settled
from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.chemistry.state import spin_of
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data.dataset import Dataset, read, write
from ncenter_torch.data.labelling.cache import cache_folder, cached_map
from ncenter_torch.data.labelling.calculations import LABEL
from ncenter_torch.data.storage.layout import VERSION, unpack
from ncenter_torch.data.storage.reading import DatasetFile
from ncenter_torch.errors import InputError, about
from ncenter_torch.files import refuse_existing
from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.orbitals.sparse import BlockMatrix, orbital_starts, pairs_of, places
from ncenter_torch.structures.batch import Batch

log = logging.getLogger(__name__)


class _Converged(NamedTuple):
    """Each dictionary goes by a structure's index."""

    structures: dict[int, Atoms]
    files: dict[int, Path]  # in the cache, of those that have converged
    basis: Basis
    corrections: dict[int, float]


def label(
    structures: Sequence[Atoms],
    theory: Theory,
    source: str = "the given list",
    cache_dir: str | Path | None = None,
    workers: int | None = None,
    progress: bool = True,
    indices: Iterable[int] | None = None,
) -> Dataset:
    """Return the Fock matrices of `structures`, or of those at `indices`, computing what is not cached.

    A structure that does not converge is logged and left out. The dataset's `name` and `indices` give
    positions in `structures`, which messages call `source`.
    """
    done = _converge(structures, theory, source, cache_dir, workers, progress, indices)
    contents = theory, [path.stem for path in done.files.values()], *done.corrections.items()
    key = hashlib.sha256(repr(contents).encode()).hexdigest()[:32]
    path = cache_folder(cache_dir) / f"datasets-{VERSION}" / f"{LABEL.folder}-{key}.h5"
    try:
        file = DatasetFile(path)
    except InputError:  # absent or damaged
        write(path, _entries(done, theory), overwrite=True)
        file = DatasetFile(path)
    return Dataset(file, range(len(file)), source, list(done.files))


def label_to(
    output: str | Path,
    structures: Sequence[Atoms],
    theory: Theory,
    source: str = "the given list",
    cache_dir: str | Path | None = None,
    workers: int | None = None,
    progress: bool = True,
    indices: Iterable[int] | None = None,
    overwrite: bool = False,
) -> Dataset:
    """Label as `label` does, into the dataset file `output`."""
    refuse_existing(Path(output).expanduser(), overwrite)
    done = _converge(structures, theory, source, cache_dir, workers, progress, indices)
    unconverged = [row for row, index in enumerate(done.structures) if index not in done.files]
    write(output, _entries(done, theory), overwrite, unconverged)
    return read(output)


def checked_basis(structures: Mapping[int, Atoms], theory: Theory, source: str) -> Basis:
    """Return the basis of these structures, after refusing whatever would make a worker fail."""
    from ncenter_torch.chemistry.basis_sets import require_core  # these load PySCF
    from ncenter_torch.chemistry.molecule import basis_for
    from ncenter_torch.chemistry.solvers.scf import check_method

    check_method(theory)
    basis = Basis({})
    for index, atoms in structures.items():
        with about(f"structure {index} of {source}"):
            if not isinstance(atoms, Atoms) or not basis.shells.keys() >= set(atoms.numbers.tolist()):
                check_structure(atoms)
                basis = basis_for([*basis.shells, *atoms.numbers], theory)
                for element in basis.shells:
                    require_core(element, theory)
            check_structure(atoms, basis)
            if is_crystal(atoms):
                from ncenter_torch.chemistry.solvers.crystal import check_crystal

                check_crystal(atoms, theory)
    return basis


def _converge(
    structures: Sequence[Atoms],
    theory: Theory,
    source: str,
    cache_dir: str | Path | None,
    workers: int | None,
    progress: bool,
    indices: Iterable[int] | None,
) -> _Converged:
    indices = range(len(structures)) if indices is None else list(indices)
    if len(indices) == 0:
        raise InputError(f"there are no structures to label in {source}.")
    if len(set(indices)) < len(indices) or not 0 <= min(indices) <= max(indices) < len(structures):
        raise InputError(f"indices must be distinct and lie within the {len(structures)} structures of {source}.")
    chosen = {}
    for index in map(int, indices):
        with about(f"structure {index} of {source}"):
            atoms = structures[index]
            chosen[index] = settled(atoms, theory) if isinstance(atoms, Atoms) else atoms
    basis = checked_basis(chosen, theory, source)
    paths = cached_map(LABEL, chosen.values(), _as_computed(theory), cache_dir, workers, progress)
    labels = {}
    for index, path in zip(chosen, paths, strict=True):
        if np.load(path, mmap_mode="r").size:
            labels[index] = path
        else:
            log.warning("structure %d of %s did not converge and is left out.", index, source)
    if not labels:
        raise InputError(f"no structure of {source} converged at {theory.method}/{theory.basis}.")
    return _Converged(chosen, labels, basis, _corrections(chosen, labels, theory, source))


def _as_computed(theory: Theory) -> Theory:
    """Return what the SCF depends on, and is cached under. So `b3lyp-d3bj` and `b3lyp` share their matrices."""
    from ncenter_torch.chemistry.methods import uncorrected  # loads PySCF

    return replace(theory, method=uncorrected(theory.method))


def _corrections(
    structures: Mapping[int, Atoms], indices: Iterable[int], theory: Theory, source: str
) -> dict[int, float]:
    """Return the dispersion energies by index, if the method has any. NaN is one that cannot be computed."""
    from ncenter_torch.chemistry.methods import method_named  # these load PySCF
    from ncenter_torch.chemistry.solvers.dispersion import dispersion_energy

    if method_named(theory.method).dispersion is None:
        return {}
    energies, causes = {}, []
    for index in indices:
        try:
            energies[index] = round(dispersion_energy(structures[index], theory), 12)  # threads change the last digits
        except InputError as error:
            energies[index] = math.nan
            causes.append(error)
    if causes:
        log.warning("%d of the labels of %s have their matrices, but no energy: %s", len(causes), source, causes[0])
    return energies


def _entries(done: _Converged, theory: Theory) -> Iterator[ElectronicStructure]:
    for index, path in done.files.items():
        atoms, values, basis = done.structures[index], np.load(path), done.basis
        total = float(values[0]) + done.corrections.get(index, 0.0)
        energy = None if math.isnan(total) else total
        if is_crystal(atoms):
            matrices = _real_space(atoms, values[1:], basis, theory)
            spins = matrices.map(lambda values: values[:-1].squeeze(0))
            yield ElectronicStructure(atoms, spins, "fock", basis, theory, energy, matrices[-1])
        else:
            fock = unpack(values[1:].reshape(2, -1) if spin_of(atoms) else values[1:])
            yield ElectronicStructure(atoms, fock, "fock", basis, theory, energy)


def _real_space(atoms: Atoms, values: np.ndarray, basis: Basis, theory: Theory) -> BlockMatrix:
    """Take a k-mesh followed by the dense H(T) and S(T) of its cells, and return the blocks that overlap."""
    from ncenter_torch.chemistry.solvers.crystal import pair_cutoff  # loads PySCF

    mesh, starts = values[:3].astype(int), orbital_starts(atoms.numbers, basis)
    matrices = values[3:].reshape(-1, *mesh, starts[-1], starts[-1])
    batch, blocks = Batch.from_structures([atoms], pair_cutoff(atoms.numbers, theory)), {}
    for kind, tuples in batch.tuples.items():
        pairs = pairs_of(tuples)
        cells = (pairs[:, 2:] % mesh).T[:, :, None, None]
        blocks[kind] = torch.from_numpy(matrices[:, *cells, *places(pairs, kind, starts, basis)])
    return BlockMatrix.from_batch(blocks, batch, basis)
