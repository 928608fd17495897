"""Bands in a basis that is nearly linearly dependent, magnetic crystals, and what counts as a crystal."""

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene
from ase.units import Bohr, Hartree
from pyscf.pbc import dft

import ncenter_torch as nct
from ncenter_torch.chemistry.lattice import in_box
from ncenter_torch.chemistry.solvers.crystal import pair_cutoff, to_cell
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data import label, read_structures
from ncenter_torch.data.dataset import write
from ncenter_torch.errors import InputError

LDA, K = Theory("gth-szv", "lda,vwn", grid_level=0), [[1 / 3, 1 / 3, 0]]


@pytest.fixture(scope="module")
def double_zeta():
    return label([graphene(vacuum=8)], Theory("gth-dzvp", "lda,vwn"), progress=False)[0]


def test_graphene_in_a_double_zeta_basis_has_no_ghost(double_zeta):
    with pytest.warns(RuntimeWarning, match=r"nearly singular .* 1 of the k-points"):
        levels = Hartree * double_zeta.bands(K)[0]
    np.testing.assert_allclose(levels[:5], [-16.945, -16.945, -15.198, -4.512, -4.512], atol=5e-3)
    assert Hartree * double_zeta.fermi_level == pytest.approx(levels[3], abs=0.05)
    dense = double_zeta.band_structure(np.linspace([0, 0, 0], [0.5, 0.5, 0], 301))
    assert Hartree * dense.energies.min() == pytest.approx(-23.835, abs=5e-3)
    assert np.abs(np.diff(Hartree * dense.energies[:, :6], axis=0)).max() < 0.15 and not dense.doubtful[:, :5].any()


def test_the_user_sets_the_threshold_and_learns_which_bands_depend_on_it(double_zeta):
    ghostly = double_zeta.band_structure(K, threshold=3e-8)
    assert Hartree * ghostly.energies[0, 0] < -30 and ghostly.doubtful[0, 0]
    with pytest.warns(RuntimeWarning, match=r"threshold 3e-08 .* from -1\.\d+ Ha up depend"):
        double_zeta.bands(K, threshold=3e-8)
    with pytest.raises(InputError, match="threshold is 0"):
        double_zeta.bands(K, threshold=0)


def chain(moments, spacing=2.2):
    positions = np.outer(np.arange(len(moments)), [spacing, 0, 0])
    return Atoms(f"H{len(moments)}", positions, cell=[len(moments) * spacing, 0, 0], pbc=(1, 0, 0), magmoms=moments)


@pytest.mark.parametrize(("moments", "method"), [([1, -1], "pbe"), ([1, 1], "lda,vwn")])
def test_the_bands_of_each_spin_are_those_of_pyscf(moments, method, tmp_path):
    atoms, theory = chain(moments, 2.6), Theory("gth-szv", method, grid_level=0)
    write(tmp_path / "chain.h5", label([atoms], theory, progress=False))
    (entry,) = nct.read(tmp_path / "chain.h5")
    np.testing.assert_array_equal(entry.atoms.get_initial_magnetic_moments(), moments)

    box = in_box(atoms, pair_cutoff([1], theory))
    fractions = np.outer(np.arange(4) / 4, [1, 0, 0])
    solver = dft.KUKS(to_cell(box, theory), 2 * np.pi * Bohr * fractions @ box.cell.reciprocal(), xc=method)
    start = np.array([[np.diag((1 + sign * np.array(moments)) / 2)] * 4 for sign in (1, -1)], dtype=complex)
    solver = solver.smearing(0.005, "gaussian").set(chkfile=None, conv_tol=1e-7)
    solver.kernel(start)
    assert np.ptp(entry.bands(fractions) - solver.mo_energy) < 2e-4  # they differ by the vacuum level
    splitting = entry.sparse.block(0, 0)[1] - entry.sparse.block(0, 0)[0]
    assert splitting.item() > 0.05
    assert (entry.bands(fractions) < entry.fermi_level).sum() == 8


def test_a_chain_whose_orbitals_overlap_across_its_vacuum_stays_periodic(tmp_path):
    def beryllium(spacing):
        return Atoms("Be", cell=[spacing, 20, 20], pbc=True)

    ase.io.write(tmp_path / "POSCAR", beryllium(5.05))
    near, far, alone = label(
        [beryllium(4.95), *read_structures(tmp_path / "POSCAR", LDA), beryllium(20)], LDA, workers=1
    )
    widths = [np.ptp(entry.bands([[0, 0, 0], [0.5, 0, 0]])[:, 1]) for entry in (near, far)]
    assert far.is_crystal and not alone.is_crystal and 0.7 * widths[0] < widths[1] < widths[0]
    with pytest.warns(UserWarning, match="Be is taken as a molecule.*periodic=T"):
        assert not read_structures(tmp_path / "POSCAR")[0].pbc.any()
    ase.io.write(tmp_path / "chain.xyz", Atoms(beryllium(5.05), info={"periodic": True}))
    assert read_structures(tmp_path / "chain.xyz")[0].pbc.all()


def test_partial_occupancies_are_refused(tmp_path):
    ase.io.write(path := tmp_path / "salt.cif", bulk("NaCl", "rocksalt", 5.6))
    assert len(read_structures(path)[0]) == 2
    path.write_text(path.read_text().rstrip().removesuffix("1.0000") + "0.5\n")
    with pytest.raises(InputError, match=r"structure 0 of .*salt.cif: .*partly occupied site \(Cl 0.5\)"):
        read_structures(path)


@pytest.mark.parametrize("column", ["initial_magmoms", "magmoms"])
def test_opposite_moments_survive_a_file(tmp_path, column):
    header = f'2\nLattice="4 0 0 0 9 0 0 0 9" Properties=species:S:1:pos:R:3:{column}:R:1\n'
    (tmp_path / "chain.xyz").write_text(header + "H 0 0 0 0.9\nH 2 0 0 -0.9\n")
    assert read_structures(tmp_path / "chain.xyz")[0].get_initial_magnetic_moments().tolist() == [0.9, -0.9]


def test_moments_that_are_not_collinear_are_refused():
    with pytest.raises(InputError, match="not collinear"):
        label([chain([[0, 0, 1], [0, 1, 0]])], LDA)
