"""Kohn-Sham calculations of crystals on a k-mesh, and their matrices in real space."""

from collections.abc import Iterable
from functools import cache

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce
from pyscf.dft import libxc
from pyscf.lib.parameters import BOHR
from pyscf.pbc import gto

from ncenter_torch.chemistry.basis_sets import atom_of
from ncenter_torch.chemistry.checks import TOUCHING_OVERLAP
from ncenter_torch.chemistry.lattice import Mesh, in_box, k_mesh, mesh_points
from ncenter_torch.chemistry.molecule import assemble
from ncenter_torch.chemistry.solvers.crystal_solver import GridKRKS, GridKUKS
from ncenter_torch.chemistry.solvers.scf import MAX_CYCLES, functional_of
from ncenter_torch.chemistry.state import moments_of
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.errors import InputError

NEGLIGIBLE_OVERLAP = 1e-6

SMEARING = 0.005
"""The width of the Gaussian that smears the occupations, in Hartree."""


def pair_cutoff(numbers: Iterable[int], theory: Theory) -> float:
    """Return the distance (Å) beyond which no two orbitals of these elements overlap."""
    return max(_reach(int(element), theory, NEGLIGIBLE_OVERLAP) for element in set(numbers))


def touching_distance(numbers: Iterable[int], theory: Theory) -> float:
    """Return the distance (Å) within which images of these elements make a crystal, or 0 if the theory has none."""
    if not _suits_crystals(theory):
        return 0.0
    return max(_reach(int(element), theory, TOUCHING_OVERLAP) for element in set(numbers)) - 0.5


def check_crystal(atoms: Atoms, theory: Theory) -> None:
    """Refuse a crystal that cannot be labelled at this level of theory."""
    if not _suits_crystals(theory):
        raise InputError(
            "it is a crystal, which is labelled in a GTH basis with an LDA or GGA functional and no density "
            f"fitting, such as basis=gth-szv method=pbe, and not at {theory.method}/{theory.basis}. "
            "If it is a molecule, set pbc=False or leave more vacuum."
        )
    mesh = _box_and_mesh(atoms, theory)[1]
    electrons = sum(atom_of(element, theory).nelectron for element in atoms.numbers.tolist())
    if electrons * np.prod(mesh) % 2:
        raise InputError(f"its cell has {electrons} electrons, which takes a kmesh with an even number of points.")


def run_crystal(atoms: Atoms, theory: Theory) -> tuple[np.ndarray, float] | None:
    """Return H(T) and S(T), and the energy of a cell, or None if the SCF does not converge.

    The matrices have the shape (matrix, *mesh, orbital, orbital), and T is counted modulo the mesh. With magnetic
    moments there is an H for each spin. Energies are measured from the vacuum if the crystal has one, and else from the
    mean electrostatic potential.
    """
    box, mesh = _box_and_mesh(atoms, theory)
    cell = to_cell(box, theory)
    kpoints = 2 * np.pi * BOHR * mesh_points(mesh) @ box.cell.reciprocal()
    moments = moments_of(atoms)
    solver = (GridKUKS if moments.any() else GridKRKS)(cell, kpoints, mesh, functional_of(theory)).smearing(
        SMEARING, "gaussian"
    )
    solver.set(conv_tol=1e-8, conv_tol_grad=1e-5, max_cycle=MAX_CYCLES, conv_check=False, chkfile=None)
    try:
        solver.kernel(_polarised_guess(solver, moments) if moments.any() else None)
    except np.linalg.LinAlgError:
        return None
    if not solver.converged:
        return None
    fock, overlap = np.asarray(solver.get_fock()), np.asarray(solver.get_ovlp())
    if not box.pbc.all():
        fock = fock - solver.electrostatic[_far_from_atoms(box, BOHR * solver.points)].mean() * overlap

    moves = np.repeat(box.positions / BOHR - cell.atom_coords(), np.diff(cell.aoslice_by_atom()[:, 2:]).ravel(), axis=0)
    phases = np.exp(-1j * kpoints @ moves.T)  # of the atoms that were moved into the cell
    matrices = phases.conj()[:, :, None] * np.stack([*fock.reshape(-1, *overlap.shape), overlap]) * phases[:, None, :]
    in_space = np.fft.fftn(matrices.reshape(-1, *mesh, cell.nao, cell.nao), axes=(1, 2, 3), norm="forward")
    return in_space.real, float(solver.e_tot)


def to_cell(box: Atoms, theory: Theory) -> gto.Cell:
    """Return a silent Cell, with the most compact lattice vectors and the atoms inside them."""
    lattice = np.array(minkowski_reduce(box.cell.array)[0])
    lattice *= np.sign(np.linalg.det(lattice))
    positions = np.linalg.solve(lattice.T, box.positions.T).T % 1 @ lattice
    free = [atom_of(element, theory) for element in np.unique(box.numbers).tolist()]
    basis = {symbol: shells for atom in free for symbol, shells in atom._basis.items()}
    pseudo = {symbol: potential for atom in free for symbol, potential in atom._pseudo.items()}
    exponents = [np.hstack(atom.bas_exps()).max() for atom in free] + [0.5 / own[1] ** 2 for own in pseudo.values()]
    return gto.M(
        atom=list(zip(box.get_chemical_symbols(), positions.tolist(), strict=True)),
        a=lattice,
        basis=basis,
        pseudo=pseudo,
        ke_cutoff=(8 + 2 * theory.grid_level) * max(exponents),
        spin=sum(atom_of(element, theory).nelectron for element in box.numbers.tolist()) % 2,
        verbose=0,
        parse_arg=False,
    ).set(spin=0)


def _suits_crystals(theory: Theory) -> bool:
    functional = "hf" if theory.is_hartree_fock else functional_of(theory)
    is_local = libxc.xc_type(functional) in ("LDA", "GGA") and not libxc.is_hybrid_xc(functional)
    return theory.is_gth and is_local and not libxc.is_nlc(functional) and not theory.density_fit


def _polarised_guess(solver: GridKUKS, moments: np.ndarray) -> np.ndarray:
    """Return (spin, k, orbital, orbital): the free atoms' densities, each shared out as its moment asks."""
    cell, total = solver.cell, np.asarray(solver.get_init_guess(key="minao")).sum(axis=0)
    shares = np.repeat((moments / cell.atom_charges()).clip(-0.9, 0.9), np.diff(cell.aoslice_by_atom()[:, 2:]).ravel())
    return np.stack([total * np.sqrt(np.outer(own, own)) / 2 for own in (1 + shares, 1 - shares)])


def _box_and_mesh(atoms: Atoms, theory: Theory) -> tuple[Atoms, Mesh]:
    reach = pair_cutoff(atoms.numbers, theory)
    box = in_box(atoms, reach)
    return box, k_mesh(box, reach, theory.kmesh)


def _far_from_atoms(box: Atoms, points: np.ndarray) -> np.ndarray:
    """Tell which points lie within 0.5 Å of the middle of the vacuum."""
    far = np.ones(len(points), dtype=bool)
    for vector in box.cell[~box.pbc]:
        length = np.linalg.norm(vector)
        heights = box.positions @ vector / length
        above = (points @ vector / length - (heights.min() + heights.max()) / 2) % length
        far &= np.abs(above - length / 2) < 0.5
    return far


@cache
def _reach(element: int, theory: Theory, negligible: float) -> float:
    atom = atom_of(element, theory)
    for distance in np.arange(40, 0, -0.5):
        pair = assemble([atom, atom], np.array([[0, 0, 0], [0, 0, distance / BOHR]]))
        if np.abs(pair.intor("int1e_ovlp")[: atom.nao, atom.nao :]).max() > negligible:
            break
    return float(distance + 0.5)
