"""One structure with its matrix: what a model predicts and what a dataset holds."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ncenter_torch.chemistry.checks import is_crystal
from ncenter_torch.chemistry.results import export, mean_field, observables, projection
from ncenter_torch.chemistry.results.band_structure import BandStructure, Progress
from ncenter_torch.chemistry.results.crystal import Crystal
from ncenter_torch.chemistry.results.molecule import Molecule
from ncenter_torch.chemistry.results.stored import HAMILTONIANS, SAPH_TARGETS, TARGETS, StoredMatrix, basis_of
from ncenter_torch.orbitals.sparse import MAX_DENSE, BlockMatrix, checked_kpoints
from ncenter_torch.settings import require_choice, require_count

if TYPE_CHECKING:
    from pyscf.gto import Mole

__all__ = ["HAMILTONIANS", "SAPH_TARGETS", "TARGETS", "ElectronicStructure", "basis_of"]


@dataclass(frozen=True, eq=False)
class ElectronicStructure(StoredMatrix):
    """A structure and one matrix, from which the others follow where they can. Hartree, PySCF's order.

    Asking for something that the matrix does not determine, such as the Fock matrix of a SAPH, raises
    an InputError. An open shell's matrices, orbitals and levels have a leading axis (α, β). A crystal has
    `sparse` and `bands` in place of dense matrices and levels, with that axis if it has magnetic moments.
    """

    @cached_property
    def is_crystal(self) -> bool:
        return is_crystal(self.atoms)

    @cached_property
    def _system(self) -> Molecule | Crystal:
        """The one place that tells the two apart. A crystal refuses to give its `molecule`."""
        return (Crystal if self.is_crystal else Molecule).of(self)

    # Matrices

    @property
    def matrix(self) -> np.ndarray:
        """The dense matrix of a molecule."""
        return self._system.molecule.matrix

    @property
    def fock(self) -> np.ndarray:
        """The Fock matrix in the ordinary, non-orthogonal basis."""
        return self._system.molecule.fock

    @property
    def overlap(self) -> np.ndarray:
        """The overlap of the orbitals that index `matrix`."""
        return self._system.molecule.overlap

    @property
    def sparse_overlap(self) -> BlockMatrix:
        """The overlap as blocks between atoms. For a crystal this is S(T)."""
        return self._system.sparse_overlap

    @property
    def density(self) -> np.ndarray:
        """The density matrix in the ordinary basis, as PySCF's `make_rdm1` gives it and `dm0` takes it."""
        return self._system.molecule.density

    def density_for(self, mol: "Mole") -> np.ndarray:
        """Return the density matrix in the basis of a PySCF Mole that has the same atoms and electrons."""
        return projection.density_for(self._system.molecule, mol)

    def to_pyscf(self) -> Any:
        """Return a PySCF mean-field object that holds these orbitals and levels, for TDA, populations and the like.

        No SCF is run, so its `converged` is false, and the `e_tot` of a prediction is NaN.
        """
        return mean_field.to_pyscf(self._system.molecule)

    def to(self, target: str) -> Self:
        """Return the same calculation with another kind of matrix as its `matrix`."""
        require_choice("target", target, TARGETS)
        return self if target == self.target else self.of(self._system.to(target))

    def by_spin(self) -> list[Self]:
        """Return a closed shell as it is, and each spin of an open one as the closed shell that doubles it."""
        return [self if spin is self._system else self.of(spin) for spin in self._system.by_spin()]

    # Levels and orbitals

    @property
    def orbital_energies(self) -> np.ndarray:
        """The levels in ascending order. Those of a SAPH start above the core.

        As in PySCF, there is one level fewer for each eigenvalue of the overlap below 10⁻⁶.
        """
        return self._system.molecule.orbital_energies

    @property
    def orbitals(self) -> np.ndarray:
        """The coefficients in the ordinary basis, one column for each level, as PySCF's `mo_coeff`."""
        return self._system.molecule.orbitals

    @property
    def lowdin_orbitals(self) -> np.ndarray:
        """The same in the orthogonalised basis, which for a SAPH is that of the valence shells."""
        return self._system.molecule.lowdin_orbitals

    @property
    def occupations(self) -> np.ndarray:
        """The electrons in each of `orbital_energies`: 2 or 0, and for an open shell 1 or 0."""
        return self._system.molecule.occupations

    @property
    def homo(self) -> float:
        """The highest occupied level of either spin."""
        return self._system.molecule.homo

    @property
    def lumo(self) -> float:
        """The lowest empty level of either spin."""
        return self._system.molecule.lumo

    @property
    def gap(self) -> float:
        """LUMO minus HOMO."""
        return self.lumo - self.homo

    @cached_property
    def fermi_level(self) -> float:
        """The one that the source gave, or else the middle between the last full and the first empty level."""
        if self.known_fermi_level is not None:
            return self.known_fermi_level
        return (self._in_blocks if self.stored.shape[-1] > MAX_DENSE else self._system).fermi_level()

    def bands(self, kpoints: ArrayLike, threshold: float | None = None) -> np.ndarray:
        """Return the ascending levels (k, band) at fractional k-points (k, 3). A molecule's are the same at all.

        Args:
            threshold: a crystal drops the directions in which S(k) is below this, and warns of the bands that depend
                on it. By default it comes from the known error of S.
        """
        return self._system.bands(kpoints, threshold)

    def band_structure(
        self,
        kpoints: ArrayLike,
        n_bands: int | None = None,
        energy: float | None = None,
        threshold: float | None = None,
        vectors: bool = False,
        progress: Progress = iter,
    ) -> BandStructure:
        """Return bands with all that belongs to them. Where `bands` warns, this sets `doubtful`.

        Args:
            n_bands: only so many, half of them below `energy`. A large cell then takes the sparse solver.
            energy: by default the Fermi level.
            vectors: also give the eigenvectors and the orbitals' weights.
            progress: wraps the loop over the k-points, such as `rich.progress.track`.
        """
        points, problem = checked_kpoints(kpoints).numpy(force=True), self._in_blocks.problem(threshold)
        if n_bands is not None:
            require_count("n_bands", n_bands)
            energy = self.fermi_level if energy is None else energy
        return problem.band_structure(points, n_bands, energy or 0.0, vectors, progress)

    @property
    def _in_blocks(self) -> Crystal:
        """Block-sparse solvers take a molecule as a crystal without neighbours."""
        is_ready = self.is_crystal or self.target in ("lowdin", "saph")
        return Crystal.of(self if is_ready else replace(self, known_overlap=self.sparse_overlap))

    def dos(self, energies: ArrayLike, width: float = 0.01) -> np.ndarray:
        """Return the states of both spins per Hartree and cell, with each level a Gaussian of σ = `width`."""
        return observables.dos(self._system.all_levels(), energies, width)

    # Observables and files

    @property
    def dipole(self) -> np.ndarray:
        """The dipole moment in e·Å. That of an ion is about the origin of the coordinates."""
        return observables.dipole(self._system.molecule)

    @property
    def mulliken_charges(self) -> np.ndarray:
        """Each atom's charge, from the diagonal of D S."""
        return observables.mulliken_charges(self._system.molecule)

    @property
    def lowdin_charges(self) -> np.ndarray:
        """Each atom's charge, from the diagonal of S^1/2 D S^1/2."""
        return observables.lowdin_charges(self._system.molecule)

    def write_molden(self, path: str | Path, overwrite: bool = False) -> None:
        """Write all orbitals with their levels and occupations."""
        export.write_molden(self._system.molecule, path, overwrite)

    def write_cube(
        self,
        path: str | Path,
        orbital: int | tuple[int, int] | None = None,
        spacing: float = 0.15,
        overwrite: bool = False,
    ) -> None:
        """Write the electron density, or one orbital, on a grid with about this `spacing` in Å.

        `orbital` indexes `orbital_energies`, so for an open shell it is (spin, level).
        """
        export.write_cube(self._system.molecule, path, orbital, spacing, overwrite)

    # The model's own estimate. Each is None if there is none.

    @property
    def error(self) -> float | None:
        """A bound on this matrix's RMSE_full that nine predictions in ten keep."""
        return None if self.estimate is None else self.estimate.error

    @property
    def level_errors(self) -> np.ndarray | None:
        """A bound on the error of each of `orbital_energies` that nine in ten keep."""
        if self.estimate is None:
            return None
        return self.estimate.of_levels(self.lowdin_orbitals, self.occupations, self.orbital_energies)

    @property
    def dipole_error(self) -> float | None:
        """The same for the length of the error of `dipole`, in e·Å."""
        return None if self.estimate is None else self.estimate.dipole

    @property
    def charge_errors(self) -> np.ndarray | None:
        """The same for each of `mulliken_charges`."""
        return None if self.estimate is None else self.estimate.charges

    @property
    def novelty(self) -> float | None:
        """Above 1, the structure is outside the training range."""
        return None if self.estimate is None else self.estimate.novelty
