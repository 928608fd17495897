"""One geometry for a SMILES, the same each time."""

import math
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ase import Atoms
from ase.data import covalent_radii, ground_state_magnetic_moments

from ncenter_torch.data.structures.molfiles import to_atoms
from ncenter_torch.data.structures.refusals import stand_in
from ncenter_torch.errors import InputError, about

if TYPE_CHECKING:
    from rdkit.Chem import Mol

SEED = 1

ROUGH, WHY_ROUGH = "rough_geometry", "no force field suits it, so its geometry is only a rough one"
"""The key in `atoms.info` of a molecule that `embed` does not vouch for, and what it means."""

SHORT_BONDS = {"*#*": 0.78, "*=[D1]": 0.87, "[$(*#*)]-[D1;-1]": 0.87}
"""SMARTS of a triple bond, a terminal double bond, and one that resonance makes double, as in cyanate.

Each has its usual length as a share of a single bond's, which is the sum of the two covalent radii.
"""

MAX_SHARE_OF_SHORT_BOND = 0.95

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
        mol = Chem.AddHs(_in_usual_form(_parsed(smiles)))
        if len(Chem.GetMolFrags(mol)) > 1:
            raise InputError("it has several molecules, and SMILES does not say where they lie. Give a structure file.")
        is_sound = embed(mol)
    atoms = to_atoms(mol)
    if not is_sound:
        atoms.info[ROUGH] = True
        warnings.warn(f"{smiles}: {WHY_ROUGH}. Give a structure file for a better one.", stacklevel=1)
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

    nameless = smiles.partition(" ")[0]
    mol, quoted = Chem.MolFromSmiles(smiles, sanitize=False) if nameless.isascii() else None, repr(nameless[:60])
    if mol is None or not mol.GetNumAtoms():
        raise InputError(f"{quoted} is not valid SMILES.")
    if problems := Chem.DetectChemistryProblems(mol):
        raise InputError(f"{quoted} is no possible molecule: {problems[0].Message().strip()}.")
    if any(atom.GetAtomicNum() == 0 for atom in mol.GetAtoms()):
        raise InputError(f"{quoted} has a wildcard in place of an atom.")
    return Chem.MolFromSmiles(smiles)


def _in_usual_form(mol: "Mol") -> "Mol":
    """Write azides and diazo groups as X=[N+]=[N-]. In their other resonance form, MMFF makes X-N a single bond."""
    from rdkit import Chem

    for first, middle, last in mol.GetSubstructMatches(Chem.MolFromSmarts("[#6,#7;-1]-[N+]#N")):
        for end, charge in (first, 0), (last, -1):
            mol.GetAtomWithIdx(end).SetFormalCharge(charge)
            mol.GetBondBetweenAtoms(middle, end).SetBondType(Chem.BondType.DOUBLE)
        Chem.SanitizeMol(mol)
    return mol


def embed(mol: "Mol") -> bool:
    """Give a molecule with all its hydrogens a conformer, and tell whether its bond lengths can be trusted.

    That takes MMFF, and a molecule of the kind that MMFF was made for. Those without hydrogen mostly are not.
    """
    from rdkit.Chem import ChiralType, rdDistGeom, rdForceFieldHelpers

    shapes = {5: ChiralType.CHI_TRIGONALBIPYRAMIDAL, 6: ChiralType.CHI_OCTAHEDRAL}
    for atom in mol.GetAtoms():  # without a shape, ETKDG piles so many neighbours on one another
        if atom.GetDegree() in shapes and atom.GetChiralTag() == ChiralType.CHI_UNSPECIFIED:
            atom.SetChiralTag(shapes[atom.GetDegree()])
            atom.SetUnsignedProp("_chiralPermutation", 1)
    tries = (
        rdDistGeom.EmbedMolecule(mol, randomSeed=SEED, useRandomCoords=at_random, useBasicKnowledge=by_rules)
        for at_random, by_rules in ((False, True), (True, True), (False, False))
    )
    if all(conformer < 0 for conformer in tries):
        raise InputError("RDKit finds no geometry for it. Check its stereochemistry, or give a structure file.")
    if rdForceFieldHelpers.MMFFHasAllMoleculeParams(mol):
        rdForceFieldHelpers.MMFFOptimizeMolecule(mol, maxIters=2000)
        if overlong := _overlong_bonds(mol):
            _relax_with_fixed_lengths(mol, overlong)
        return not overlong and (mol.GetNumHeavyAtoms() < mol.GetNumAtoms() or not mol.GetNumBonds())
    if rdForceFieldHelpers.UFFHasAllMoleculeParams(mol):
        rdForceFieldHelpers.UFFOptimizeMolecule(mol, maxIters=2000)
    return not mol.GetNumBonds()


def _overlong_bonds(mol: "Mol") -> dict[tuple[int, int], float]:
    """Return the usual lengths of the `SHORT_BONDS` that are about as long as single ones.

    MMFF has no atom types for N2, CO2, SO2, N=C=S and the like, and silently takes them for singly bound.
    """
    from rdkit import Chem

    positions, lengths = mol.GetConformer().GetPositions(), {}
    for smarts, share in SHORT_BONDS.items():
        for i, j in mol.GetSubstructMatches(Chem.MolFromSmarts(smarts)):
            single = sum(covalent_radii[mol.GetAtomWithIdx(end).GetAtomicNum()] for end in (i, j))
            if math.dist(positions[i], positions[j]) > MAX_SHARE_OF_SHORT_BOND * single:
                lengths[i, j] = share * single
    return lengths


def _relax_with_fixed_lengths(mol: "Mol", lengths: dict[tuple[int, int], float]) -> None:
    from rdkit.Chem import rdForceFieldHelpers

    field = rdForceFieldHelpers.MMFFGetMoleculeForceField(mol, rdForceFieldHelpers.MMFFGetMoleculeProperties(mol))
    for (i, j), length in lengths.items():
        field.MMFFAddDistanceConstraint(i, j, False, length, length, 1e5)
    field.Minimize(maxIts=2000)
