"""One geometry for a SMILES, the same each time."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ase import Atoms
from ase.data import ground_state_magnetic_moments

from ncenter_torch.data.structures.molfiles import to_atoms
from ncenter_torch.data.structures.refusals import stand_in
from ncenter_torch.errors import InputError, about

if TYPE_CHECKING:
    from rdkit.Chem import Mol

SEED = 1

_OPEN_D_OR_F = {*range(21, 30), *range(39, 48), *range(57, 80), *range(89, 104)}


def parse_smi(text: str) -> Iterator[Atoms]:
    """Yield a molecule for each line of a SMILES and an optional name. A header and # comments are passed over.

    A line that is refused gives a `stand_in`.
    """
    for number, line in enumerate(text.split("\n"), start=1):
        words = line.split()
        if words and not words[0].startswith("#") and "smiles" not in words[0].lower():
            try:
                with about(f"line {number}"):
                    atoms = from_smiles(" ".join(words))
            except InputError as error:
                atoms = stand_in(error, " ".join(words[1:]) or words[0])
            yield atoms


def from_smiles(smiles: str) -> Atoms:
    """Return a conformer by ETKDG, relaxed with MMFF94 or else UFF. Radical electrons are all unpaired."""
    from rdkit import Chem, rdBase

    with rdBase.BlockLogs():
        mol = Chem.AddHs(_parsed(smiles))
        if len(Chem.GetMolFrags(mol)) > 1:
            raise InputError("it has several molecules, and SMILES does not say where they lie. Give a structure file.")
        if not embed(mol):
            warnings.warn(f"{smiles}: no force field serves it, so its geometry is only a rough one.", stacklevel=1)
    atoms = to_atoms(mol)
    atoms.positions = atoms.positions.round(6)
    atoms.info.setdefault("name", smiles)
    unpaired = sum(atom.GetNumRadicalElectrons() for atom in mol.GetAtoms())
    if len(atoms) == 1 and not Chem.GetFormalCharge(mol):
        unpaired = int(ground_state_magnetic_moments[atoms.numbers[0]])
    elif _OPEN_D_OR_F & set(atoms.numbers.tolist()):
        unpaired = int(atoms.numbers.sum() - Chem.GetFormalCharge(mol)) % 2
        warnings.warn(f"{smiles}: SMILES does not give a metal's spin, so the lowest is taken.", stacklevel=1)
    if unpaired:
        atoms.info["unpaired"] = unpaired
    return atoms


def _parsed(smiles: str) -> "Mol":
    from rdkit import Chem

    mol = Chem.MolFromSmiles(smiles, sanitize=False) if smiles.partition(" ")[0].isascii() else None
    if mol is None or not mol.GetNumAtoms():
        raise InputError(f"{smiles[:60]!r} is not valid SMILES.")
    if problems := Chem.DetectChemistryProblems(mol):
        raise InputError(f"{smiles[:60]!r} is no possible molecule: {problems[0].Message().strip()}.")
    if any(atom.GetAtomicNum() == 0 for atom in mol.GetAtoms()):
        raise InputError(f"{smiles[:60]!r} has a wildcard in place of an atom.")
    return Chem.MolFromSmiles(smiles)


def embed(mol: "Mol") -> bool:
    """Give a molecule with all its hydrogens a conformer, and tell whether a force field has relaxed it."""
    from rdkit.Chem import ChiralType, rdDistGeom, rdForceFieldHelpers

    shapes = {5: ChiralType.CHI_TRIGONALBIPYRAMIDAL, 6: ChiralType.CHI_OCTAHEDRAL}
    for atom in mol.GetAtoms():  # without a shape, ETKDG piles so many neighbours on one another
        if atom.GetDegree() in shapes and atom.GetChiralTag() == ChiralType.CHI_UNSPECIFIED:
            atom.SetChiralTag(shapes[atom.GetDegree()])
            atom.SetUnsignedProp("_chiralPermutation", 1)
    tries = (rdDistGeom.EmbedMolecule(mol, randomSeed=SEED, useRandomCoords=random) for random in (False, True))
    if all(conformer < 0 for conformer in tries):
        raise InputError("RDKit finds no geometry for it. Check its stereochemistry, or give a structure file.")
    if rdForceFieldHelpers.MMFFHasAllMoleculeParams(mol):
        rdForceFieldHelpers.MMFFOptimizeMolecule(mol, maxIters=2000)
    elif rdForceFieldHelpers.UFFHasAllMoleculeParams(mol):
        rdForceFieldHelpers.UFFOptimizeMolecule(mol, maxIters=2000)
    else:
        return not mol.GetNumBonds()
    return True
