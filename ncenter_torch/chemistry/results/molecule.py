"""The dense matrices, levels and orbitals of a molecule. `ElectronicStructure` documents what it passes on."""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ncenter_torch.chemistry.results.stored import HAMILTONIANS, SAPH_TARGETS, StoredMatrix, basis_of
from ncenter_torch.chemistry.state import charge_of, respell_state, spin_of
from ncenter_torch.errors import InputError
from ncenter_torch.orbitals import spectra
from ncenter_torch.orbitals.saph import minimal_orbitals, saph
from ncenter_torch.orbitals.sparse import BlockMatrix, as_blocks, as_dense, checked_kpoints, require_small

COMPACT_BASES = re.compile(r"sto-?\dg|def2-?sv(p|\(p\))|cc-?pvdz")
MAX_COMPACT_ATOMS = 10
"""Up to this size, a molecule's overlap in those bases has no eigenvalue below the 1e-6 at which one is dropped."""


class Molecule(StoredMatrix):
    """An open shell's matrices, orbitals and levels have a leading axis (α, β)."""

    @property
    def molecule(self) -> "Molecule":
        return self

    @cached_property
    def matrix(self) -> np.ndarray:
        return as_dense(self.stored)

    @cached_property
    def overlap(self) -> np.ndarray:
        if self.target == "overlap":
            return self.matrix if self.matrix.ndim == 2 else self.matrix[0]
        if self.target in SAPH_TARGETS:
            rows = minimal_orbitals(self.basis, self.atoms.numbers.tolist())
            return self._full_overlap[np.ix_(rows, rows)]
        return self._full_overlap

    @cached_property
    def sparse_overlap(self) -> BlockMatrix:
        known = self._known_blocks_of_overlap()
        return known or as_blocks(self.overlap, self.atoms.numbers, basis_of(self.target, self.basis))

    @cached_property
    def fock(self) -> np.ndarray:
        self._require(("fock", "lowdin"), "the Fock matrix")
        if self.target == "fock":
            return self.matrix
        return spectra.undo_lowdin(_tensor(self.matrix), _tensor(self.overlap)).numpy()

    @cached_property
    def density(self) -> np.ndarray:
        """C n Cᵀ. A closed shell's carries its orbitals as PySCF's does, which speeds up the first Fock build."""
        if self.target == "density":
            return self.matrix
        self._require(("fock", "lowdin"), "the density matrix")
        from pyscf.lib import tag_array

        density = (self.orbitals * self.occupations[..., None, :]) @ self.orbitals.swapaxes(-1, -2)
        return tag_array(density, mo_coeff=self.orbitals, mo_occ=self.occupations) if density.ndim == 2 else density

    @cached_property
    def orbital_energies(self) -> np.ndarray:
        return torch.linalg.eigvalsh(self._orthogonal).numpy()

    @cached_property
    def orbitals(self) -> np.ndarray:
        self._require(("fock", "lowdin"), "the orbitals")
        return (self.orthogonaliser @ self._eigenvectors).numpy()

    @cached_property
    def lowdin_orbitals(self) -> np.ndarray:
        vectors = self._eigenvectors
        return (vectors if self.directions is None else self.directions @ vectors).numpy()

    @cached_property
    def directions(self) -> Tensor | None:
        """The overlap's `independent_directions`, or None if there is a level for each orbital."""
        if self.target in ("saph", "overlap"):
            return None
        if self.target == "lowdin" and self._is_small_and_compact():  # spares its levels the overlap, and PySCF
            return None
        try:
            overlap = self.overlap
        except InputError:  # a custom basis, in which a Löwdin matrix still has levels
            return None
        return spectra.independent_directions(_tensor(overlap))

    def _is_small_and_compact(self) -> bool:
        return len(self.atoms) <= MAX_COMPACT_ATOMS and bool(COMPACT_BASES.fullmatch(self.theory.basis))

    @cached_property
    def orthogonaliser(self) -> Tensor:
        """X (orbital, level), with Xᵀ S X = 1."""
        return spectra.orthogonaliser(_tensor(self.overlap), self.directions)

    @property
    def frame(self) -> Tensor | None:
        """The Y (orbital, level) for which Yᵀ `matrix` Y has the levels as eigenvalues, or None for the identity."""
        self._require(HAMILTONIANS, "orbital energies")
        return self.orthogonaliser if self.target in ("fock", "saph_nonorthogonal") else self.directions

    @property
    def eigenvectors_of_target(self) -> Tensor:
        """The C (orbital, level) for which Cᵀ `matrix` C has the levels on its diagonal."""
        return self._eigenvectors if self.frame is None else self.frame @ self._eigenvectors

    @property
    def occupations(self) -> np.ndarray:
        n_levels = (self.stored if self.directions is None else self.directions).shape[-1]
        filled = np.arange(n_levels) < np.array(self.n_occupied)[..., None]
        return filled * (2.0 / filled.ndim)

    @property
    def homo(self) -> float:
        if not len(levels := self.orbital_energies[self.occupations > 0]):
            raise InputError("none of its levels is occupied, so it has no HOMO.")
        return float(levels.max())

    @property
    def lumo(self) -> float:
        if not len(levels := self.orbital_energies[self.occupations == 0]):
            raise InputError("all of its levels are occupied, so it has no LUMO.")
        return float(levels.min())

    def bands(self, kpoints: ArrayLike, threshold: float | None = None) -> np.ndarray:
        return np.repeat(self.orbital_energies[..., None, :], len(checked_kpoints(kpoints)), axis=-2)

    def all_levels(self) -> np.ndarray:
        """Return (spin, level)."""
        return np.atleast_2d(self.orbital_energies)

    def fermi_level(self) -> float:
        return (self.homo + self.lumo) / 2

    def by_spin(self) -> list["Molecule"]:
        self._require_matrix_for_each_spin()
        if not (spin := spin_of(self.atoms)) or self.target == "overlap":
            return [replace(self, stored=self.overlap) if self.stored.ndim == 3 else self]
        channels = []
        for matrix, excess in zip(self.matrix, (spin, -spin), strict=True):
            atoms = self.atoms.copy()
            respell_state(atoms)
            atoms.info |= {"charge": charge_of(atoms) - excess, "spin": 0}
            channels.append(replace(self, atoms=atoms, stored=2 * matrix if self.target == "density" else matrix))
        return channels

    def to(self, target: str) -> "Molecule":
        matrix = self._matrix_for(target)
        return replace(self, stored=matrix, target=target, known_overlap=self._full_overlap, estimate=None)

    def _matrix_for(self, target: str) -> np.ndarray:
        if target == "overlap":
            return self._full_overlap
        if target in ("fock", "density"):
            return getattr(self, target)
        fock, overlap = _tensor(self.fock), _tensor(self.overlap)
        if target == "lowdin":
            return spectra.lowdin(fock, overlap).numpy()
        if spin_of(self.atoms):
            return np.stack([spin._matrix_for(target) for spin in self.by_spin()])
        numbers = self.atoms.numbers.tolist()
        projected = saph(fock, overlap, self.basis, numbers, charge_of(self.atoms))
        if target == "saph":
            return projected.numpy()
        rows = minimal_orbitals(self.basis, numbers)
        return spectra.undo_lowdin(projected, overlap[rows][:, rows]).numpy()

    @cached_property
    def _orthogonal(self) -> Tensor:
        frame = self.frame
        return _tensor(self.matrix) if frame is None else spectra.transform(_tensor(self.matrix), frame.mT)

    @cached_property
    def _eigenvectors(self) -> Tensor:
        return torch.linalg.eigh(self._orthogonal).eigenvectors

    @cached_property
    def _full_overlap(self) -> np.ndarray:
        if self.known_overlap is not None:
            return as_dense(self.known_overlap)
        if self.is_sparse:
            require_small(self.stored.shape[-1])
        from ncenter_torch.chemistry.molecule import overlap  # loads PySCF

        return overlap(self.atoms, self.theory)

    def _require(self, targets: tuple[str, ...], wanted: str) -> None:
        if self.target not in targets:
            raise InputError(f"a {self.target} matrix does not determine {wanted}; use target={' or '.join(targets)}.")
        self._require_matrix_for_each_spin()

    def _require_matrix_for_each_spin(self) -> None:
        spin = spin_of(self.atoms)
        if self.target != "overlap" and self.stored.shape[:-2] != ((2,) if spin else ()):
            wanted = "two matrices (α, β)" if spin else "one matrix"
            raise InputError(f"spin {spin} takes {wanted}, but its matrix has shape {self.stored.shape}.")


def _tensor(array: np.ndarray) -> Tensor:
    return torch.tensor(np.ascontiguousarray(array), dtype=torch.float64, device="cpu")
