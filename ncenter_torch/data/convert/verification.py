"""Testing the orbital order and the units of a structure that is being imported."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
from ase import Atoms

from ncenter_torch.chemistry.results.electronic_structure import HAMILTONIANS, SAPH_TARGETS
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data.convert import detection
from ncenter_torch.data.formats.conventions import CONVENTIONS, LENGTH_UNITS, UNITS, Notation, to_pyscf_order
from ncenter_torch.data.formats.records import Record
from ncenter_torch.data.storage.layout import CUSTOM_BASIS
from ncenter_torch.errors import InputError
from ncenter_torch.orbitals.basis import Basis

OVERLAP_TOLERANCE = 1e-3
"""The largest difference between a stored and a recomputed overlap that counts as rounding."""

GOOD_MISFIT, BAD_MISFIT = 0.15, 0.35
"""Physics overrules a notation only if its misfit is above the second, and another's is below the first."""

RANDOM_MISFIT = 0.5
"""Couplings with a larger misfit than this have lost their direction."""


class Examination:
    """Finds the notation that fits one record. `basis` has the shells that index its matrix."""

    def __init__(self, record: Record, basis: Basis, theory: Theory, target: str) -> None:
        self.atoms, self.basis, self.theory, self.target = record.atoms, basis, theory, target
        self.numbers = record.atoms.numbers.tolist()
        self.orbitals = detection.Orbitals([basis.shells[z] for z in self.numbers])
        self.matrix = record.matrix if record.matrix.ndim == 2 else record.matrix.mean(axis=0)
        self.overlap = record.matrix if target == "overlap" else record.overlap
        self.has_integrals = theory.basis != CUSTOM_BASIS and target not in SAPH_TARGETS
        self._computed_overlap = cache(self._compute_overlap)

        self.signs = np.ones(len(self.matrix))
        """-1 for the orbitals whose radial function has the opposite sign to PySCF's."""

        self.doubts: dict[str, str] = {}
        """What fits no notation, without proving the data wrong, by topic."""

    def fitting(self, notation: Notation) -> Notation:
        """Return `notation`, changed where the record clearly contradicts it and fits another."""
        if self.overlap is not None:
            notation = self.fitting_overlap(notation)
        convention = self._convention(notation.convention)
        if self.overlap is not None and convention != notation.convention:
            raise InputError(f"its overlap is in the convention {notation.convention}, but its matrix in {convention}.")
        if self.overlap is None or not self.has_integrals:
            notation = replace(notation, length_unit=self._length_unit(notation.length_unit))
        unit = self._unit(notation) if self.target in HAMILTONIANS else notation.unit
        return replace(notation, convention=convention, unit=unit)

    def fitting_overlap(self, notation: Notation) -> Notation:
        """Return the notation in which the stored overlap is the recomputed one, or at least an overlap."""
        assert self.overlap is not None
        conventions = _first(notation.convention, CONVENTIONS)
        if not self.has_integrals:
            misfits = detection.bond_misfits(self.overlap, self.orbitals, self.atoms.positions)
            for convention in conventions:
                if (misfits[convention] < OVERLAP_TOLERANCE).all():
                    return replace(notation, convention=convention)
            raise InputError(
                "its overlap does not fit its positions and shells in any known convention. Have atoms been reordered, "
                "moved or wrapped into the cell since it was computed?"
            )
        closest = np.inf
        for flip, length_unit, convention in product(
            (False, True), _first(notation.length_unit, LENGTH_UNITS), conventions
        ):
            stored = to_pyscf_order(self.overlap, self.basis.shells, self.numbers, convention)
            computed = self._computed_overlap(length_unit)
            signs = detection.radial_signs(stored, computed, self.orbitals) if flip else np.ones(len(stored))
            closest = min(closest, np.abs(stored * np.outer(signs, signs) - computed).max())
            if closest < OVERLAP_TOLERANCE:
                self.signs = signs
                return replace(notation, convention=convention, length_unit=length_unit)
        raise InputError(
            f"its overlap differs by {closest:.2g} or more from that of {self.theory.basis} at its positions, in every "
            f"known convention and length unit. A dataset has one basis; for one that PySCF lacks, set "
            f"basis={CUSTOM_BASIS}."
        )

    def _convention(self, stated: str) -> str:
        misfits = detection.bond_misfits(self.matrix, self.orbitals, self.atoms.positions)
        bad = misfits[stated] > BAD_MISFIT
        if not bad.any():
            return stated
        least = min(misfit.sum() for misfit in misfits.values())
        best = next(name for name in misfits if misfits[name].sum() < least + 0.05)  # symmetry can make a tie
        if (misfits[best][bad] < GOOD_MISFIT).any() and misfits[best].max() < BAD_MISFIT:
            return best
        if self.overlap is None and misfits[stated].max() > RANDOM_MISFIT:
            self.doubts["order"] = (
                "its couplings do not point along its bonds. Check the orbital order, the basis, and that "
                f"structures and matrices belong together. The closest convention is {best}."
            )
        return stated

    def _length_unit(self, stated: str) -> str:
        if len(self.atoms) == 1:
            return stated
        other, atom = _first(stated, LENGTH_UNITS)[1], self._atom_with_core()
        if self.target == "fock" and self.has_integrals and atom is not None:

            def misfit(length_unit: str) -> float:
                return detection.core_misfit(self.matrix, self._computed_overlap(length_unit), self.orbitals, atom)

            if misfit(stated) <= BAD_MISFIT:
                return stated
            if misfit(other) < GOOD_MISFIT:
                return other
            self.doubts["geometry"] = f"its Fock matrix does not fit its positions in the basis {self.theory.basis}."
        stretches = detection.bond_stretches(self.atoms)
        bonded = {name: np.abs(stretches * size - 1.05) < 0.35 for name, size in LENGTH_UNITS.items()}
        if bonded[other].all() and not bonded[stated].any():
            self.doubts["length"] = f"it has no bond of a usual length, but would have with length_unit={other}."
        return stated

    def _unit(self, notation: Notation) -> str:
        if (atom := self._atom_with_core()) is not None:
            overlap = self.overlap
            if self.target == "lowdin":
                overlap = np.eye(len(self.matrix))
            elif overlap is None and self.has_integrals:
                overlap = self._computed_overlap(notation.length_unit)
            level = detection.lowest_s_level(self.matrix, overlap, self.orbitals.s_rows(atom))[0]
            typical = detection.typical_1s_level(self.numbers[atom])
            low, high = 1.2 * typical, (0.85 if self.numbers[atom] > 4 else 0.65) * typical
        else:  # valence levels, or semicore ones beside an ECP: enough to tell eV from Hartree
            level = self.matrix.diagonal().min()
            semicore = self.target not in SAPH_TARGETS and max(self.numbers) > 2
            low, high = -12.0 if semicore else -3.0, -0.1
        for unit in _first(notation.unit, UNITS):
            if low < level * UNITS[unit] < high:
                return unit
        self.doubts["unit"] = (
            f"its deepest level is {level * UNITS[notation.unit]:.4g} Ha, where {low:.3g} to {high:.3g} is usual, and "
            "no other unit fits. Check the target, and the ECP, on which the number of electrons depends."
        )
        return notation.unit

    def _atom_with_core(self) -> int | None:
        """Return the heaviest atom whose 1s core orbital is in the matrix."""
        cores, shells = self.basis.core_electrons, self.basis.shells
        atoms = [n for n, z in enumerate(self.numbers) if z > 2 and not cores.get(z) and 0 in shells[z]]
        return max(atoms, key=self.numbers.__getitem__, default=None)

    def _compute_overlap(self, length_unit: str) -> np.ndarray:
        from ncenter_torch.chemistry.molecule import overlap  # loads PySCF

        return overlap(Atoms(self.numbers, self.atoms.positions * LENGTH_UNITS[length_unit]), self.theory)


def _first(name: str, names: dict) -> list[str]:
    return sorted(names, key=lambda other: other != name)
