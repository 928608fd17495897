"""MOL and SDF files, through RDKit."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.io.sdf import read_sdf

from ncenter_torch.chemistry.state import charge_of, meaning_of, spin_of, states_charge, states_spin
from ncenter_torch.data.structures.refusals import stand_in
from ncenter_torch.errors import InputError

if TYPE_CHECKING:
    from rdkit.Chem import Bond, Mol

_TAKE_HYDROGENS = (5, 6, 7, 8, 9, 14, 15, 16, 17, 34, 35, 53)  # RDKit would also give them to metals


def parse_sdf(text: str) -> Iterator[Atoms]:
    """Yield the molecules of a MOL or SDF text, V2000 or V3000. One that is refused gives a `stand_in`."""
    for block in re.split(r"(?m)^\$\$\$\$.*\n?", text):
        try:
            if block.strip():
                yield _molecule(_with_header(block))
        except InputError as error:
            yield stand_in(error, block.partition("\n")[0].strip())


def to_atoms(mol: "Mol") -> Atoms:
    """Return the atoms and the name of an RDKit molecule, with its formal charge if any atom has one."""
    atoms = Atoms([atom.GetAtomicNum() for atom in mol.GetAtoms()], mol.GetConformer().GetPositions())
    if mol.HasProp("_Name") and (name := mol.GetProp("_Name").strip()):
        atoms.info["name"] = name
    if any(charges := [atom.GetFormalCharge() for atom in mol.GetAtoms()]):
        atoms.info["formal charge"] = sum(charges)
    return atoms


def _with_header(block: str) -> str:
    """Restore the three lines above the counts, of which editors drop or add blank ones."""
    lines = block.split("\n")
    counts = next((n for n, line in enumerate(lines[:12]) if re.match(r"[ \d]{6}.*V[23]000", line)), 3)
    if counts > 3 and lines[0].strip():
        return "\n".join(lines[:3] + lines[counts:])
    return "\n".join((["", "", ""] + lines)[counts:])  # noqa: RUF005


def _molecule(block: str) -> Atoms:
    from rdkit import Chem, rdBase

    if not re.search(r"(?m)^M +END", block):
        raise InputError("it has no line `M  END`, so the file is truncated or no MOL file.")
    with rdBase.BlockLogs():
        supplier = Chem.SDMolSupplier()
        supplier.SetData(block.rstrip() + "\n\n$$$$\n", sanitize=False, removeHs=False, strictParsing=False)
        mol = next(supplier, None)
    if mol is None:
        return _out_of_columns(block)
    atoms = to_atoms(mol)
    formal = charge_of(atoms)
    for key in filter(meaning_of, mol.GetPropNames()):
        if value := mol.GetProp(key).strip():
            atoms.info[key.replace(" ", "_")] = value
    radicals = sum(atom.GetNumRadicalElectrons() for atom in mol.GetAtoms())
    if radicals and not states_spin(atoms):
        atoms.info["unpaired"] = radicals - 2 * _singlet_centers(block)
    is_drawing = block.split("\n")[1][20:22] == "2D" and not atoms.positions[:, 2].any()
    if mol.GetNumBonds() or len(atoms) == 1:  # without bonds, it is a list of positions like any other
        stated = abs(charge_of(atoms) - formal) if states_charge(atoms) else 0
        _require_hydrogens(mol, atoms, is_drawing, allowed=stated + max(spin_of(atoms) - radicals, 0))
        _refuse_drawing(mol, atoms, is_drawing)
    return atoms


def _out_of_columns(block: str) -> Atoms:
    """Read a file whose fields are only separated by blanks, provided that it states no charge or spin."""
    charged = re.search(r"(?m)^M +(CHG|RAD|V30)|^( *\S+){3} +[A-Za-z]+ +\S+ +[1-7]\b", block.split("\n", 4)[-1])
    if not charged and not any(map(meaning_of, re.findall(r"(?m)^>.*<(.*)>", block))):
        with suppress(ValueError, LookupError):
            return read_sdf(io.StringIO(block))
    raise InputError("RDKit cannot read it as a MOL file. Check its counts line, its elements and its fixed columns.")


def _singlet_centers(block: str) -> int:
    """Count the carbenes that are marked as singlets, which RDKit does not tell from triplets."""
    marks = [mark for line in re.findall(r"(?m)^M  RAD(.*)", block) for mark in line.split()[2::2]]
    return marks.count("1") + len(re.findall(r"(?m)^M  V30 .* RAD=1\b", block))


def _require_hydrogens(mol: "Mol", atoms: Atoms, is_drawing: bool, allowed: int) -> None:
    """Refuse implicit hydrogens. Some converters write all bonds as single, so a short one explains a free valence."""
    mol.UpdatePropertyCache(strict=False)
    missing = {
        atom.GetIdx(): atom.GetTotalNumHs()
        for atom in mol.GetAtoms()
        if atom.GetAtomicNum() in _TAKE_HYDROGENS and atom.GetTotalNumHs()
        if is_drawing or not any(b.GetBondTypeAsDouble() == 1 and _is_short(b, atoms) for b in atom.GetBonds())
    }
    if sum(missing.values()) > allowed:
        raise InputError(
            f"hydrogens are missing: its bonds imply {sum(missing.values())} that have no position, first on atom "
            f"{min(missing)}. Add them, or mark the atoms as charged or as radicals."
        )


def _refuse_drawing(mol: "Mol", atoms: Atoms, is_drawing: bool) -> None:
    """A planar molecule may be marked 2D. A drawing has flat tetrahedra, or bonds of any length."""
    if atoms.positions[:, 2].any():
        return
    flattened = any(atom.GetAtomicNum() == 6 and atom.GetDegree() == 4 for atom in mol.GetAtoms())
    if flattened or (is_drawing and any(not 0.75 < _ratio(bond, atoms) < 1.25 for bond in mol.GetBonds())):
        raise InputError("it is a 2D drawing, and no geometry. Export it in 3D, or give its SMILES.")


def _is_short(bond: "Bond", atoms: Atoms) -> bool:
    has_hydrogen = 1 in (bond.GetBeginAtom().GetAtomicNum(), bond.GetEndAtom().GetAtomicNum())
    return not has_hydrogen and _ratio(bond, atoms) < 0.93


def _ratio(bond: "Bond", atoms: Atoms) -> float:
    ends = [bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()]
    return float(np.linalg.norm(np.subtract(*atoms.positions[ends])) / covalent_radii[atoms.numbers[ends]].sum())
