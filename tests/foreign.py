"""Files as other programs write them, made without the package's tables."""

import sqlite3
from contextlib import closing
from functools import cache

import ase.db
import numpy as np
from ase.units import Bohr
from helpers import distorted, moved, orthogonal
from pyscf import gto
from scipy.linalg import block_diag

ORBITALS = {
    "pyscf": ["s", "x y z", "xy yz z2 xz x2-y2", "f-3 f-2 f-1 f0 f1 f2 f3", "g-4 g-3 g-2 g-1 g0 g1 g2 g3 g4"],
    "m": ["s", "y z x", "xy yz z2 xz x2-y2", "f-3 f-2 f-1 f0 f1 f2 f3", "g-4 g-3 g-2 g-1 g0 g1 g2 g3 g4"],
    "psi4": ["s", "z x y", "z2 xz yz x2-y2 xy", "f0 f1 f-1 f2 f-2 f3 f-3", "g0 g1 g-1 g2 g-2 g3 g-3 g4 g-4"],
    "orca": ["s", "z x y", "z2 xz yz x2-y2 xy", "f0 f1 f-1 f2 f-2 -f3 -f-3", "g0 g1 g-1 g2 g-2 -g3 -g-3 -g4 -g-4"],
    "openmx": ["s", "x y z", "z2 x2-y2 xy xz yz", "f0 f1 f-1 f2 f-2 f3 f-3", "g0 g1 g-1 g2 g-2 g3 g-3 g4 g-4"],
    "aims": ["s", "y z -x", "xy yz z2 -xz x2-y2", "f-3 f-2 f-1 f0 -f1 f2 -f3", "g-4 g-3 g-2 g-1 g0 -g1 g2 -g3 g4"],
}


def polynomials(x, y, z):
    """The textbook's real harmonics on the unit sphere, up to positive factors."""
    table = {"s": x**0, "x": x, "y": y, "z": z, "xy": x * y, "yz": y * z, "xz": x * z}
    table |= {"z2": 3 * z**2 - 1, "x2-y2": x**2 - y**2}
    polar = {
        "f": [5 * z**3 - 3 * z, 5 * z**2 - 1, z, 1],
        "g": [35 * z**4 - 30 * z**2 + 3, 7 * z**3 - 3 * z, 7 * z**2 - 1, z, 1],
    }
    for letter, factors in polar.items():
        for m, factor in enumerate(factors):
            table[f"{letter}{-m}"] = factor * ((x + 1j * y) ** m).imag
            table[f"{letter}{m}"] = factor * ((x + 1j * y) ** m).real
    return table | {f"-{name}": -values for name, values in table.items()}


@cache
def expansion(convention, l):
    """A program's orbitals as columns over PySCF's, found from their values in space."""
    points = np.random.default_rng(0).normal(size=(40, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    ours = gto.M(atom="He", basis=[[l, [1.0, 1.0]]], verbose=0).eval_gto("GTOval_sph", points)
    theirs = np.transpose([polynomials(*points.T)[name] for name in ORBITALS[convention][l].split()])
    columns = np.linalg.lstsq(ours, theirs, rcond=None)[0]
    return columns / np.linalg.norm(columns, axis=0)


def mole(atoms, basis="def2-svp", **settings):
    return gto.M(atom=list(zip(atoms.symbols, atoms.positions, strict=True)), basis=basis, verbose=0, **settings)


def shells(mol, atom=None):
    ids = range(mol.nbas) if atom is None else mol.atom_shell_ids(atom)
    return [mol.bas_angular(n) for n in ids for _ in range(mol.bas_nctr(n))]


def written(matrix, mol, convention):
    change = block_diag(*(expansion(convention, l) for l in shells(mol)))
    return change.T @ matrix @ change


@cache
def water(seed, basis="def2-svp"):
    """A tilted water, its Mole, and the Fock matrix of PySCF's guess."""
    atoms = moved(distorted("H2O", seed), orthogonal(seed))
    solver = mole(atoms, basis).RHF()
    return atoms, solver.mol, solver.get_fock(dm=solver.get_init_guess())


def fill(path, **tables):
    """Write each table from a list of rows, which are dicts."""
    with closing(sqlite3.connect(path)) as database, database:
        for table, rows in tables.items():
            database.execute(f"CREATE TABLE {table} ({', '.join(rows[0])})")
            for row in rows:
                values = [value.tobytes() if isinstance(value, np.ndarray) else value for value in row.values()]
                database.execute(f"INSERT INTO {table} VALUES ({','.join('?' * len(row))})", values)
    return path


def qh9(path, cases, dynamic=False):
    rows = []
    for n, (atoms, _, fock) in enumerate(cases):
        row = {"id": n, "N": len(atoms), "Z": atoms.numbers.astype("<i4"), "pos": atoms.positions, "Ham": fock}
        more = {"id": np.array([7]), "geo_id": n, "pos": atoms.positions / Bohr, "epot": -76.0, "converged": 1}
        rows.append(row | more if dynamic else row)
    return fill(path, data=rows)


def phisnet(path, cases, convention="psi4", one_molecule=False):
    rows, basis = [], {}
    for n, (atoms, mol, fock) in enumerate(cases):
        h, s = (written(matrix, mol, convention).astype("<f4") for matrix in (fock, mol.intor("int1e_ovlp")))
        numbers = {"Z": atoms.numbers.astype("<i4")}
        row = {"R": (atoms.positions / Bohr).astype("<f4"), "E": -76.0, "F": None, "H": h, "S": s, "C": None}
        rows.append({"id": n, **({} if one_molecule else numbers), **row})
        basis |= {int(z): np.array(shells(mol, atom), "<i4") for atom, z in enumerate(atoms.numbers)}
    shared = {"id": 0, "N": 3, **numbers} if one_molecule else {"id": 0, "N": 1, "Z": np.zeros(1, "<i4")}
    return fill(
        path, data=rows, basisset=[{"Z": z, "orbitals": ls} for z, ls in basis.items()], nuclear_charges=[shared]
    )


def schnorb(path, cases, convention="orca", metadata=None):
    with ase.db.connect(path) as database:
        for atoms, mol, fock in cases:
            h, s = (written(matrix, mol, convention).astype("<f4") for matrix in (fock, mol.intor("int1e_ovlp")))
            database.write(atoms, data={"hamiltonian": h, "overlap": s, "energy": np.array([-76.0])})
    if metadata:
        ase.db.connect(path).metadata = metadata
    return path
