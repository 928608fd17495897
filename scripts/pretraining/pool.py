"""The candidates for the training set, by source. None of this depends on the level of theory."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from pretraining import contacts, fragments
from pretraining.rare import IONS, UNUSUAL, joined_groups
from rdkit import Chem

from ncenter_torch.chemistry.state import charge_of
from ncenter_torch.data.structures.molfiles import to_atoms
from ncenter_torch.data.structures.smiles import embed

SHARES = {
    "given": 0.32,
    "fragment": 0.17,
    "ion": 0.12,
    "dimer": 0.12,
    "contact": 0.09,
    "rare": 0.077,
    "water": 0.025,
    "large": 0.01,
    "listed": 0.068,
}
"""How the new structures are shared among the sources."""

CANDIDATES = 3
"""For each structure that is chosen."""

REPEATS = 2
"""The most conformers that a source offers of one molecule."""

Draw = Callable[[], Chem.Mol | None]


class Pool:
    """Draws candidates from large molecules with bonds, such as drugs."""

    def __init__(self, drugs: Sequence[Chem.Mol], rng: np.random.Generator) -> None:
        self.drugs, self.rng = drugs, rng
        self.rare = list(map(_embedded, joined_groups()))
        self.listed = list(map(_embedded, (UNUSUAL + IONS).split()))
        self.water = _embedded("O")

    def candidates(self, count: int, given: Sequence[Atoms], clusters: Sequence[Atoms]) -> dict[str, list[Atoms]]:
        """Return enough to choose `count` structures from. `given` are taken whole, and `clusters` are of water."""
        draws: dict[str, Draw] = {
            "fragment": lambda: self.fragment(6, 11),
            "ion": self.ion,
            "dimer": self.dimer,
            "contact": lambda: contacts.touching_pieces(self._any(self.drugs), self.rng.integers(4, 7), self.rng),
            "large": lambda: self.fragment(14, 18),
        }
        wanted = {source: round(CANDIDATES * share * count) for source, share in SHARES.items()}
        pool = {source: _distinct(draw, wanted[source]) for source, draw in draws.items()}
        waters = range(wanted["water"] if clusters else 0)
        pool["water"] = [contacts.some_waters(self._any(clusters), 2 + n % 5, self.rng) for n in waters]
        pool["rare"], pool["listed"] = _sound(self.rare), _sound(self.listed)
        return {"given": list(given), **pool}

    def fragment(self, least: int, most: int) -> Chem.Mol | None:
        """Return a piece of a random drug with so many heavy atoms, or None if the one that was tried is too small."""
        drug = self._any(self.drugs)
        start = self._any([atom.GetIdx() for atom in drug.GetAtoms() if atom.GetAtomicNum() > 1])
        heavy = fragments.grown(drug, start, self.rng.integers(least, most + 1), self.rng)
        return fragments.capped(drug, heavy) if len(heavy) >= least else None

    def ion(self, most: int = 10) -> Chem.Mol | None:
        """Return an anion, a cation, a zwitterion or a doubly charged ion."""
        gain, lose = fragments.protonated, fragments.deprotonated
        mol = self.fragment(3, most)
        for step in self._any([[lose]] * 5 + [[gain]] + [[lose, gain]] * 9 + [[lose, lose]] * 3 + [[gain, gain]]):
            mol = mol and step(mol, self.rng)
        return mol and contacts.relaxed(mol, steps=20)

    def dimer(self) -> Chem.Mol | None:
        def small() -> Chem.Mol | None:
            return self.fragment(2, 6)

        def unusual() -> Chem.Mol:
            return self._any([mol for mol in self.rare + self.listed if mol.GetNumHeavyAtoms() < 5])

        first = self._any([small] * 3 + [unusual] + [lambda: self.ion(6)] * 6)()
        second = self._any([small] * 3 + [unusual] + [lambda: self.water] * 2 + [lambda: self.ion(5)] * 3)()
        if not (first and second) or Chem.GetFormalCharge(first) * Chem.GetFormalCharge(second) > 0:
            return None
        return contacts.docked(first, second, self.rng)

    def _any(self, items: Sequence):
        return items[self.rng.integers(len(items))]


def rattled(atoms: Atoms, rng: np.random.Generator) -> Atoms:
    """Return a copy with atoms moved by 0.01 to 0.05 Å along each axis, and hydrogens by half as much again."""
    moved = atoms.copy()
    widths = rng.uniform(0.01, 0.05) * np.where(atoms.numbers == 1, 1.5, 1.0)
    moved.positions = (atoms.positions + widths[:, None] * rng.normal(size=(len(atoms), 3))).round(6)
    return moved


def as_atoms(mol: Chem.Mol) -> Atoms:
    atoms = to_atoms(mol)
    return Atoms(atoms.numbers, atoms.positions, info={"charge": charge_of(atoms)})


def _distinct(draw: Draw, count: int) -> list[Atoms]:
    found, seen = [], Counter[str]()
    for _ in range(100 * count):  # a few drugs may not have so many pieces
        with suppress(Chem.MolSanitizeException):
            if (mol := draw()) and seen[smiles := Chem.MolToSmiles(mol)] < REPEATS:
                seen[smiles] += 1
                found += _sound([mol])
        if len(found) == count:
            break
    return found


def _sound(molecules: Iterable[Chem.Mol]) -> list[Atoms]:
    """Return the closed shells in which no two atoms have come as close as a bond without having one."""
    kept = []
    for mol in molecules:
        atoms = as_atoms(mol)
        radii, apart = covalent_radii[atoms.numbers], Chem.GetDistanceMatrix(mol) > 2
        has_clash = (atoms.get_all_distances() < np.maximum(np.add.outer(radii, radii) + 0.4, 1.5))[apart].any()
        if not has_clash and not any(atom.GetNumRadicalElectrons() for atom in mol.GetAtoms()):
            kept.append(atoms)
    return kept


def _embedded(smiles: str) -> Chem.Mol:
    embed(mol := Chem.AddHs(Chem.MolFromSmiles(smiles)))
    return mol
