"""Small closed-shell molecules, cut from large ones and capped with hydrogen."""

from collections.abc import Collection, Iterable

import numpy as np
from ase.data import covalent_radii
from rdkit import Chem

ACIDS = ("[H]O[C,S,P]=O", "[H]Oc", "[H]S[#6]", "[H]NS(=O)=O", "[H]n(n)n", "[H]N(C=O)C=O", "[H]ON")
BASES = (
    "[NX3;+0;!$(N[!C;!#1]);!$(NC=,#*)]",
    "[nX2;+0]",
    "[NX2;+0;$(N=C[NX3])]",
)
"""Where a proton can leave, and where one can go."""


def grown(mol: Chem.Mol, start: int, size: int, rng: np.random.Generator, avoid: Collection[int] = ()) -> set[int]:
    """Return at most `size` connected heavy atoms around `start`. Rings and multiple bonds stay whole."""
    chosen, refused = set[int](), set(avoid)
    border = [start]
    while border:
        unit = _unit(mol, border.pop(rng.integers(len(border))))
        if unit & (refused | chosen) or len(chosen | unit) > size:
            continue
        chosen |= unit
        border += sorted(neighbours(mol, unit) - chosen)
    return chosen


def neighbours(mol: Chem.Mol, atoms: Iterable[int]) -> set[int]:
    """Return the heavy atoms that are bonded to any of these."""
    return {b.GetIdx() for a in atoms for b in mol.GetAtomWithIdx(a).GetNeighbors() if b.GetAtomicNum() > 1}


def capped(mol: Chem.Mol, heavy: set[int]) -> Chem.Mol:
    """Return these atoms with their hydrogens, and a hydrogen along each bond that is cut."""
    piece, kept = Chem.RWMol(mol), set(heavy)
    positions = mol.GetConformer().GetPositions()
    for index in sorted(heavy):
        for other in mol.GetAtomWithIdx(index).GetNeighbors():
            if other.GetAtomicNum() == 1:
                kept.add(other.GetIdx())
            elif other.GetIdx() not in heavy:
                kept.add(_add_hydrogen(piece, index, positions[other.GetIdx()] - positions[index]))
    for index in sorted(set(range(piece.GetNumAtoms())) - kept, reverse=True):
        piece.RemoveAtom(index)
    return _finished(piece)


def deprotonated(mol: Chem.Mol, rng: np.random.Generator) -> Chem.Mol | None:
    """Return it without the proton of one acid, or None if it has none."""
    if not (sites := _matches(mol, ACIDS)):
        return None
    ion, (proton, base, *_) = Chem.RWMol(mol), sites[rng.integers(len(sites))]
    ion.GetAtomWithIdx(base).SetFormalCharge(ion.GetAtomWithIdx(base).GetFormalCharge() - 1)
    ion.RemoveAtom(proton)
    return _finished(ion)


def protonated(mol: Chem.Mol, rng: np.random.Generator) -> Chem.Mol | None:
    """Return it with a proton on one basic nitrogen, or None if it has none."""
    if not (sites := _matches(mol, BASES)):
        return None
    ion, (base, *_) = Chem.RWMol(mol), sites[rng.integers(len(sites))]
    positions = mol.GetConformer().GetPositions()
    bonds = positions[[other.GetIdx() for other in mol.GetAtomWithIdx(base).GetNeighbors()]] - positions[base]
    ion.GetAtomWithIdx(base).SetFormalCharge(1)
    _add_hydrogen(ion, base, -(bonds / np.linalg.norm(bonds, axis=1, keepdims=True)).sum(axis=0))
    return _finished(ion)


def _unit(mol: Chem.Mol, start: int) -> set[int]:
    """Return the heavy atoms that no cut may part from this one."""
    unit, waiting = {start}, [start]
    while waiting:
        for bond in mol.GetAtomWithIdx(waiting.pop()).GetBonds():
            ends = bond.GetBeginAtom(), bond.GetEndAtom()
            is_oxide = any(atom.GetDegree() == 1 and atom.GetFormalCharge() for atom in ends)
            if bond.IsInRing() or bond.GetBondType() != Chem.BondType.SINGLE or is_oxide:
                waiting += (new := {atom.GetIdx() for atom in ends} - unit)
                unit |= new
    return unit


def _matches(mol: Chem.Mol, patterns: Iterable[str]) -> list[tuple[int, ...]]:
    return [match for pattern in patterns for match in mol.GetSubstructMatches(Chem.MolFromSmarts(pattern))]


def _add_hydrogen(mol: Chem.RWMol, owner: int, direction: np.ndarray) -> int:
    index, conformer = mol.AddAtom(Chem.Atom(1)), mol.GetConformer()
    mol.AddBond(owner, index, Chem.BondType.SINGLE)
    length = covalent_radii[[1, mol.GetAtomWithIdx(owner).GetAtomicNum()]].sum() + 0.01
    conformer.SetAtomPosition(index, conformer.GetPositions()[owner] + length * direction / np.linalg.norm(direction))
    return index


def _finished(mol: Chem.RWMol) -> Chem.Mol:
    for atom in mol.GetAtoms():  # all hydrogens are atoms of their own
        atom.SetNoImplicit(True)
        atom.SetNumExplicitHs(0)
    Chem.RemoveStereochemistry(mol)
    Chem.SanitizeMol(mol)
    return mol.GetMol()
