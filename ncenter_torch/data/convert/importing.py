"""From records in other people's notation to checked entries in ours."""

import logging
from collections.abc import Collection, Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from ase.data import chemical_symbols

from ncenter_torch.chemistry.checks import as_molecule, check_positions, check_structure, require_molecule
from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure, basis_of
from ncenter_torch.chemistry.state import spin_of
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data.convert.block_import import both_matrices, cluster, out_of_its_box
from ncenter_torch.data.convert.contractions import recontracted
from ncenter_torch.data.convert.method_check import MethodCheck
from ncenter_torch.data.convert.two_center import require_two_center
from ncenter_torch.data.convert.valence import Valence
from ncenter_torch.data.convert.verification import Examination
from ncenter_torch.data.formats.conventions import LENGTH_UNITS, UNITS, Notation, rearrange_shells, to_pyscf_order
from ncenter_torch.data.formats.records import BlockRecord, Record
from ncenter_torch.data.storage.layout import CUSTOM_BASIS, is_unrestricted
from ncenter_torch.data.storage.writing import check_matrix
from ncenter_torch.errors import InputError, about
from ncenter_torch.orbitals.basis import SHELL_LETTERS, Basis
from ncenter_torch.orbitals.sparse import MAX_DENSE, orbital_starts
from ncenter_torch.orbitals.spectra import MAX_CONDITION

log = logging.getLogger(__name__)

MAX_CHARGE = 4.5


@dataclass
class Importer:
    """Converts the records of one source, testing each against the notation."""

    theory: Theory
    notation: Notation
    target: str = "fock"
    verify: bool = True
    assumed: Collection[str] = ()
    """Those of `method` and the fields of `notation` that are only customary. The first record may overrule them."""

    valence: Valence = field(default_factory=dict, kw_only=True)
    """In a custom basis: each element's electrons, as far as they are known."""

    _warned: set[str] = field(default_factory=set, init=False)

    def entries(self, records: Iterable[Record | BlockRecord]) -> Iterator[ElectronicStructure]:
        methods, method_is_assumed = MethodCheck(self._warn_once), "method" in self.assumed
        for record in records:
            with about(record.name):
                entry = self.block_entry(record) if isinstance(record, BlockRecord) else self._entry(record)
                entry = entry if entry.is_crystal else replace(entry, known_fermi_level=None)
                if self.verify:
                    entry = methods.checked(entry, record, method_is_assumed)
            self.theory, self.assumed = entry.theory, ()
            yield entry

    def fits_basis(self, record: Record | BlockRecord) -> bool:
        """Tell whether a record has the shells and the overlap of the theory's basis."""
        try:
            if isinstance(record, BlockRecord):
                check_positions(record.atoms)
                record = cluster(record)
                basis = self._basis(record)
            else:
                record, basis = self._checked(record)
            if record.overlap is not None and self.verify:
                Examination(record, basis, self.theory, self.target).fitting_overlap(self.notation)
        except InputError:
            return False
        return True

    def _entry(self, record: Record) -> ElectronicStructure:
        record, basis = self._checked(record)
        indexing, signs = basis_of(self.target, basis), np.ones(1)
        if record.overlap is not None:
            self._check_condition(record.name, record.overlap)
        if self.verify:
            examination = Examination(record, indexing, self.theory, self.target)
            self._settle(record.name, examination.fitting(self.notation))
            for topic, doubt in examination.doubts.items():
                self._warn_once(topic, f"{record.name}: {doubt}")
            signs = examination.signs

        def converted(matrix: np.ndarray) -> np.ndarray:
            ordered = to_pyscf_order(matrix, indexing.shells, record.atoms.numbers.tolist(), self.notation.convention)
            return ordered * np.outer(signs, signs)

        atoms = record.atoms.copy()
        atoms.positions *= LENGTH_UNITS[self.notation.length_unit]
        check_structure(atoms, basis)
        matrix = converted(record.matrix) * UNITS[self.notation.unit]
        overlap = None if record.overlap is None else converted(record.overlap)
        return ElectronicStructure(atoms, matrix, self.target, basis, self.theory, record.energy, overlap)

    def block_entry(self, record: BlockRecord) -> ElectronicStructure:
        """Only the overlap tells anything here: without core levels, a Hamiltonian does not show its unit."""
        check_positions(record.atoms)
        sample = cluster(record)
        basis, signs = self._basis(sample), np.ones(len(sample.matrix))
        if self.verify:
            examination = Examination(sample, basis, self.theory, self.target)
            self._settle(record.name, examination.fitting_overlap(self.notation))
            signs = examination.signs
        by_atom = np.split(signs, orbital_starts(sample.atoms.numbers, basis)[1:-1])
        by_element = dict(zip(sample.atoms.numbers.tolist(), by_atom, strict=True))

        if self.theory.basis == CUSTOM_BASIS:
            basis = basis.with_valence(self.valence)
        atoms, unit = record.atoms.copy(), UNITS[self.notation.unit]
        atoms.positions *= LENGTH_UNITS[self.notation.length_unit]
        atoms.cell = atoms.cell.array * LENGTH_UNITS[self.notation.length_unit]
        both = both_matrices(record, basis, self.notation.convention, by_element)
        if self.verify:
            require_two_center(both[1], atoms)
        record = out_of_its_box(replace(record, atoms=atoms))
        self._take_electrons(record, basis)
        check_structure(record.atoms, basis)
        if not record.atoms.pbc.any():  # it has lost its images, and may have been unwrapped
            both = both_matrices(record, basis, self.notation.convention, by_element)
        matrix: Any = both[0].map(lambda values: unit * values)
        overlap: Any = both[1]
        if not record.atoms.pbc.any() and both.shape[-1] <= MAX_DENSE:
            matrix, overlap = matrix.to_dense().numpy(), overlap.to_dense().numpy()
            self._check_condition(record.name, overlap)
        level = None if record.fermi_level is None else unit * record.fermi_level
        fields = record.atoms, matrix, self.target, basis, self.theory, None, overlap, None, level
        return ElectronicStructure(*fields, overlap_threshold=record.overlap_threshold)

    def _take_electrons(self, record: BlockRecord, basis: Basis) -> None:
        """Give a molecule the charge that its file's count of electrons implies."""
        if record.n_electrons is None or not basis.counts(record.atoms.numbers):
            return
        charge = basis.n_electrons(record.atoms.numbers) - record.n_electrons
        if abs(charge) > 0.01:
            is_ion = not record.atoms.pbc.any() and abs(charge - round(charge)) < 0.01 and abs(charge) < MAX_CHARGE
            record.atoms.info |= {"charge": round(charge)} if is_ion else {}
            self._warn_once(
                "electrons",
                f"{record.name} has the occupation {record.n_electrons:g}, but its atoms' valence adds up to "
                f"{charge + record.n_electrons:g}, so {'it is taken as an ion' if is_ion else 'check that valence'}.",
            )

    def _checked(self, record: Record) -> tuple[Record, Basis]:
        """Return the record in float64, with its shells where the basis has them, and that basis."""
        check_structure(record.atoms)
        require_molecule(record.atoms, "dense matrices")
        basis, numbers = self._basis(record), record.atoms.numbers.tolist()
        if self.theory.basis != CUSTOM_BASIS:
            record = recontracted(record, self.theory)
        indexing = basis_of(self.target, basis)
        size = indexing.n_orbitals(numbers)
        _refuse_cartesian(record.matrix, size, [l for z in numbers for l in indexing.shells[z]])

        def checked(matrix: np.ndarray, name: str, unrestricted: bool) -> np.ndarray:
            check_matrix(matrix, size, unrestricted, name)
            if record.shells and any(record.shells[z] != shells for z, shells in basis.shells.items()):
                matrix = rearrange_shells(matrix, record.shells, basis.shells, numbers)
            return matrix.astype(np.float64)

        matrix = checked(record.matrix, "matrix", is_unrestricted(self.target, spin_of(record.atoms)))
        overlap = None if record.overlap is None else checked(record.overlap, "overlap", False)
        return replace(record, atoms=as_molecule(record.atoms), matrix=matrix, overlap=overlap), basis

    def _basis(self, record: Record) -> Basis:
        from ncenter_torch.chemistry.molecule import basis_for  # loads PySCF

        elements = sorted(set(record.atoms.numbers.tolist()))
        if record.shells is None:
            if self.theory.basis == CUSTOM_BASIS:
                raise InputError("a custom basis takes its shells from the file, but this one lists none.")
            return basis_for(elements, self.theory)
        if missing := [chemical_symbols[z] for z in elements if z not in record.shells]:
            raise InputError(f"the file lists no shells for {missing[0]}.")
        cores = {z: n for z, n in (record.core_electrons or {}).items() if n}
        own = Basis({z: tuple(sorted(record.shells[z])) for z in elements}, cores)
        if self.theory.basis == CUSTOM_BASIS:
            return Basis(own.shells, cores | {z: z - n for z, n in self.valence.items() if z in elements and n < z})
        named = basis_for(elements, self.theory)
        for z in elements:
            if own.shells[z] != tuple(sorted(named.shells[z])):
                theirs, ours = ("".join(SHELL_LETTERS[l] for l in basis.shells[z]) for basis in (own, named))
                raise InputError(
                    f"its shells for {chemical_symbols[z]} are {theirs}, but {self.theory.basis} has {ours}. "
                    f"For a basis that PySCF lacks, set basis={CUSTOM_BASIS}."
                )
        if record.core_electrons is not None and cores != named.core_electrons:
            raise InputError(
                f"its ECPs replace the electrons {cores} (by atomic number), but ecp={self.theory.ecp} replaces "
                f"{named.core_electrons}. Set ecp to their name, or to null for none."
            )
        return named

    def _settle(self, name: str, fitting: Notation) -> None:
        changes = {key: value for key, value in asdict(fitting).items() if value != getattr(self.notation, key)}
        if not changes:
            return
        found = " ".join(f"{key}={value}" for key, value in changes.items())
        stated = " ".join(f"{key}={getattr(self.notation, key)}" for key in changes)
        if not changes.keys() <= set(self.assumed):
            raise InputError(
                f"it fits {found}, not {stated}. If all structures do, give `ncenter convert` that setting; "
                "verify=false skips this test."
            )
        log.warning("%s fits %s, not the format's usual %s, so the file is read that way.", name, found, stated)
        self.notation = fitting

    def _check_condition(self, name: str, overlap: np.ndarray) -> None:
        values = np.linalg.eigvalsh(overlap)
        if values[0] <= 0:
            raise InputError(f"its overlap is not positive definite: it has the eigenvalue {values[0]:.2g}.")
        if (condition := values[-1] / values[0]) > MAX_CONDITION:
            self._warn_once("condition", f"{name}: its overlap is nearly singular (condition number {condition:.1e}).")

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            log.warning("%s Further such structures are not reported.", message)
            self._warned.add(topic)


def _refuse_cartesian(matrix: np.ndarray, spherical: int, shells: list[int]) -> None:
    cartesian = sum((l + 1) * (l + 2) // 2 for l in shells)
    if cartesian != spherical and matrix.shape[-2:] == (cartesian, cartesian):
        raise InputError(
            f"its matrix has {cartesian} orbitals, which fits Cartesian shells (6 d, 10 f). "
            f"Only spherical shells are supported, and they give {spherical}."
        )
