"""The bands of a crystal. `ElectronicStructure` documents what it passes on."""

from dataclasses import replace
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ncenter_torch.chemistry.results.band_structure import Eigenproblem
from ncenter_torch.chemistry.results.fermi_level import fermi_level, levels_on, zone_mesh
from ncenter_torch.chemistry.results.stored import StoredMatrix, basis_of
from ncenter_torch.chemistry.state import charge_of
from ncenter_torch.errors import InputError
from ncenter_torch.orbitals import kspace
from ncenter_torch.orbitals.sparse import BlockMatrix, require_small


class Crystal(StoredMatrix):
    """H(T) and S(T) in real space, from which H(k) = Σ_T H(T) exp(2πi k·T)."""

    @property
    def molecule(self) -> NoReturn:
        raise InputError(
            "it is a crystal, which has no single matrix or set of levels. Use bands(kpoints) for its levels, "
            "and `sparse` and `sparse_overlap` for H(T) and S(T)."
        )

    @property
    def sparse_overlap(self) -> BlockMatrix:
        if (known := self._known_blocks_of_overlap()) is None:
            raise InputError("its overlap is not known. A model that was trained on crystals predicts it too.")
        return known

    def problem(self, threshold: float | None = None) -> Eigenproblem:
        if self.target in ("density", "overlap"):
            raise InputError(f"a {self.target} matrix does not determine bands; use target=fock.")
        overlap = None if self.target in ("lowdin", "saph") else self.sparse_overlap
        given = self.overlap_threshold if threshold is None else threshold
        return Eigenproblem(self.sparse, overlap, kspace.chosen_threshold(overlap, given))

    def bands(self, kpoints: ArrayLike, threshold: float | None = None) -> np.ndarray:
        hamiltonian, overlap, threshold = self.problem(threshold)
        require_small(hamiltonian.shape[-1])
        return kspace.bands(hamiltonian, overlap, kpoints, threshold).numpy()

    def all_levels(self) -> np.ndarray:
        """Return (spin × k, band) on an even mesh over the Brillouin zone."""
        return levels_on(zone_mesh(self.atoms, self.sparse.shape[-1]), self.problem())

    def fermi_level(self) -> float:
        n_electrons = basis_of(self.target, self.basis).n_electrons(self.atoms.numbers, charge_of(self.atoms))
        if not self.knows_electrons:
            raise InputError(
                "its custom basis does not tell how many electrons its bands hold, so it has no Fermi level. "
                "Convert its data again, which finds that out."
            )
        return fermi_level(self.problem(), self.atoms, n_electrons)

    def by_spin(self) -> list["Crystal"]:
        return [self]

    def to(self, target: str) -> "Crystal":
        if target != "overlap":
            raise InputError(f"it is a crystal, whose {self.target} gives no {target} matrix. Use target=fock.")
        return replace(self, stored=self.sparse_overlap, target=target, known_overlap=None, estimate=None)
