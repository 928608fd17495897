import numpy as np
import pytest
from ase import Atoms
from ase.build import graphene
from ase.units import Bohr
from pyscf.pbc import dft
from scipy.integrate import trapezoid

from ncenter_torch.chemistry.lattice import in_box, k_mesh
from ncenter_torch.chemistry.solvers import crystal_solver
from ncenter_torch.chemistry.solvers.crystal import to_cell
from ncenter_torch.chemistry.solvers.crystal_solver import GridKRKS
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data.labelling.labels import label
from ncenter_torch.errors import InputError


def test_bands_between_the_mesh_points_are_those_of_pyscf():
    """The chain is slanted, runs along the second axis, and has an atom outside its cell."""
    chain = Atoms("C2", [[0, 0, 0], [0.5, 1.15, 0.2]], cell=[[0, 0, 0], [0.5, 2.55, 0], [0, 0, 0]], pbc=(0, 1, 0))
    chain.positions[1] -= 2 * chain.cell[1]
    theory, kpoints = Theory("gth-szv", "pbe", grid_level=0), np.array([[0, 0.19, 0], [0, -0.43, 0]])
    (entry,) = label([chain], theory, progress=False)

    box = in_box(chain, 9.0)
    cell, to_cartesian = to_cell(box, theory), 2 * np.pi * Bohr * box.cell.reciprocal().array
    mesh = np.outer(np.arange(8) / 8, [0, 1, 0]) @ to_cartesian
    density = GridKRKS(cell, mesh, (1, 8, 1), "pbe").run(conv_tol=1e-8, chkfile=None).make_rdm1()
    expected = dft.KRKS(cell, mesh, xc="pbe").get_bands(kpoints @ to_cartesian, dm_kpts=density)[0]
    errors = (entry.bands(kpoints) - expected)[:, :6]
    assert np.ptp(errors) < 2e-4  # they differ by the vacuum level
    levels = entry.bands([[0, 0.5, 0]])[0]
    assert levels[3] < entry.fermi_level < levels[4]
    energies = np.linspace(-1.5, entry.fermi_level, 400)
    assert trapezoid(entry.dos(energies, width=0.005), energies) == pytest.approx(8, abs=0.02)


def test_a_chain_of_distant_atoms_has_the_level_of_the_free_atom(monkeypatch):
    monkeypatch.setattr(crystal_solver, "KEPT_SHARE", 1.25e-3)
    theory, chain = Theory("gth-szv", "lda,vwn", grid_level=0), Atoms("He", cell=[4.9, 0, 0], pbc=(1, 0, 0))
    periodic, free = (label([atoms], theory, progress=False)[0] for atoms in (chain, Atoms("He")))
    assert periodic.is_crystal
    assert periodic.bands([0.25, 0, 0]).item() == pytest.approx(free.homo, abs=3e-4)


def test_the_mesh_resolves_the_cutoff_also_in_a_skewed_cell():
    assert k_mesh(in_box(graphene(vacuum=10), 9), 9) == (8, 8, 1)
    slab = graphene(vacuum=10)
    slab.pbc = True
    slab.positions[:, 2] = [0.1, 19.9]
    assert k_mesh(in_box(slab, 9), 9, (9, 9, 3)) == (9, 9, 1)
    skewed = Atoms("H", cell=[[10, 0, 0], [10, 2, 0], [0, 0, 0]], pbc=(1, 1, 0))
    with pytest.raises(InputError, match=r"up to 2\.0 Å"):  # twice the difference of the two vectors is 4 Å
        k_mesh(in_box(skewed, 9), 9, (2, 2, 1))
    k_mesh(in_box(skewed, 9), 9, k_mesh(in_box(skewed, 9), 9))


@pytest.mark.parametrize(
    ("theory", "message"),
    [
        (Theory("gth-szv", "pbe", kmesh=(3, 3, 1)), r"kmesh=\[3,3,1\] is too coarse.*kmesh=\[8,8,1\] would do"),
        (Theory(), "such as basis=gth-szv method=pbe"),
        (Theory("gth-szv", "pbe0"), "LDA or GGA"),
        (Theory("gth-szv", "scan"), "LDA or GGA"),
        (Theory("gth-szv", "pbe", ecp=None), "GTH pseudopotential"),
    ],
)
def test_refusals_come_before_any_work(theory, message):
    with pytest.raises(InputError, match=f"structure 0 of the given list: .*{message}"):
        label([graphene(vacuum=5)], theory)
