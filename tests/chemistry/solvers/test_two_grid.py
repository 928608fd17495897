import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from pyscf import dft, gto

from ncenter_torch.chemistry import Theory
from ncenter_torch.chemistry.solvers import scf, two_grid
from ncenter_torch.chemistry.solvers.exchange_correlation import ExchangeCorrelation

WATER = "O 0 0 0.1; H 0.1 0.8 -0.5; H 0 -0.7 -0.4"


def solver_of(xc="b3lyp", fitted=False, atom=WATER, basis="6-31g", **state):
    solver = gto.M(atom=atom, basis=basis, verbose=0, **state).KS(xc=xc)
    solver.grids.level, solver.nlcgrids.atom_grid = 2, (15, 26)
    solver = solver.density_fit("def2-svp-jkfit") if fitted else solver
    return solver.set(conv_tol=1e-10, conv_tol_grad=1e-6, chkfile=None)


def assert_solved(solver, fock, plain):
    """Plain PySCF builds the same matrix and energy from the solver's density, and finds them stationary."""
    density = solver.make_rdm1()
    effective = plain.get_veff(dm=density)
    assert solver.converged
    np.testing.assert_allclose(fock, plain.get_hcore() + effective, rtol=0, atol=1e-9)
    assert solver.e_tot == pytest.approx(plain.energy_tot(density, vhf=effective), abs=1e-9)
    assert np.linalg.norm(plain.get_grad(solver.mo_coeff, solver.mo_occ, fock)) < 1e-6
    np.testing.assert_allclose(solver.mo_energy, plain.eig(fock, plain.get_ovlp())[0], rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "settings",
    [
        {"xc": "lda,vwn"},
        {"xc": "lda,vwn", "fitted": True, "charge": 1, "spin": 1},
        {"xc": "pbe", "fitted": True},
        {"xc": "b3lyp", "fitted": True, "charge": 1, "spin": 1},
        {"xc": "b3lyp", "basis": "6-31g*", "cart": True},
        {"xc": "r2scan", "fitted": True},
        {"xc": "tpssh", "charge": 1, "spin": 1},
        {"xc": "wb97x", "fitted": True},
        {"xc": "camb3lyp", "charge": 1, "spin": 1},
        {"xc": "hse06", "fitted": True},
        {"xc": "lc_wpbe"},
        {"xc": "wb97m-v", "fitted": True},
        {"xc": "wb97x-v", "charge": 1, "spin": 1},
        {"atom": "H 0 0 0", "spin": 1},
        {"atom": "H 0 0 0; I 0.3 0.4 1.5", "basis": "lanl2dz", "ecp": {"I": "lanl2dz"}},
    ],
    ids=str,
)
def test_solves_the_equations_of_plain_pyscf(settings):
    solver = solver_of(**settings)
    assert two_grid.supports(solver)
    assert_solved(solver, two_grid.solve(solver), solver_of(**settings))


@pytest.mark.parametrize(
    ("atom", "filling"),
    [("N 0 0 0; N 0 0 1.1", {}), ("O 0 0 0; H 0 .76 .6; H 0 -.76 .6", {"A1": 8, "B1": 0, "B2": 2})],
)
def test_a_solver_with_symmetry_keeps_its_irreps(atom, filling):
    ours, plain = (solver_of(atom=atom, symmetry=True).set(irrep_nelec=filling) for _ in range(2))
    assert two_grid.supports(ours) and two_grid.solve(ours) is not None
    assert ours.e_tot == pytest.approx(plain.kernel(), abs=1e-8)
    assert ours.get_irrep_nelec() == plain.get_irrep_nelec()


def test_the_label_of_an_ion_in_a_field_equals_a_tight_run():
    ion = Atoms("OH", [[0, 0, 0], [0, 0.3, 0.9]], info={"charge": -1, "field": [0.01, 0, 0.02]})
    theory = Theory(method="b3lyp", density_fit=True, grid_level=2)
    expected = scf.make_solver(ion, theory).run(conv_tol_grad=1e-8)
    fock, energy = scf.run_scf(ion, theory)
    assert energy == pytest.approx(expected.e_tot, abs=1e-9)
    assert np.abs(fock - expected.get_fock()).mean() < 1e-7


@pytest.mark.parametrize("state", [{}, {"charge": 1, "spin": 1}])
def test_a_start_density_saves_cycles(state):
    first, second = solver_of(**state), solver_of(**state)
    expected = scf.converge(first)
    np.testing.assert_allclose(scf.converge(second, first.make_rdm1()), expected, atol=2e-6)
    assert second.cycles < first.cycles


def test_an_open_shell_can_start_from_a_total_density():
    neutral, cation = solver_of(), solver_of(charge=1, spin=1)
    scf.converge(neutral)
    assert_solved(cation, two_grid.solve(cation, neutral.make_rdm1()), solver_of(charge=1, spin=1))


def test_without_memory_to_spare():
    solver = solver_of().set(max_memory=0)
    assert_solved(solver, two_grid.solve(solver), solver_of())


def test_a_stalled_iteration_goes_on_with_the_fine_grid(monkeypatch):
    monkeypatch.setattr(two_grid, "STALLED", 1e-12)
    solver = solver_of()
    assert_solved(solver, two_grid.solve(solver), solver_of())


def test_screening_and_kept_values_leave_the_potential_as_it_is():
    solver = solver_of("pbe", atom="Li 0 0 0; H 0 0 1.6; He 0 25 0")
    solver.grids.build()
    orbitals = solver.eig(solver.get_hcore(), solver.get_ovlp())[1][:, :3] * np.sqrt(2)
    _, energy, potential = dft.numint.NumInt().nr_rks(solver.mol, solver.grids, "pbe", orbitals @ orbitals.T)
    functional = ExchangeCorrelation(solver, solver.grids, memory=2e6)
    for _ in range(2):
        actual = functional([orbitals])
        assert actual[0] == pytest.approx(energy, abs=1e-10)
        np.testing.assert_allclose(actual[1][0], potential, rtol=0, atol=1e-9)
    assert 0 < sum(values.nbytes for _, values in functional.kept.values()) <= 2e6
    assert any(len(functions) < solver.mol.nao for functions, _ in functional.kept.values())


@pytest.mark.parametrize(
    "make",
    [
        lambda: solver_of().mol.RHF(),
        lambda: solver_of(charge=1, spin=1).mol.ROKS(),
        lambda: solver_of(symmetry=True, charge=1, spin=1),
        lambda: solver_of("hf"),
        lambda: solver_of().PCM(),
        lambda: solver_of(fitted=True).PCM(),
        lambda: solver_of().x2c(),
        lambda: solver_of().set(level_shift=0.2),
        lambda: solver_of(atom="H 0 0 0; H 0 0 0.7; ghost-H 0 0 0.7001"),
    ],
)
def test_other_solvers_are_left_to_pyscf(make):
    assert not two_grid.supports(make())


def test_pyscf_takes_over_what_does_not_converge(monkeypatch):
    theory = Theory("sto-3g", "pbe", grid_level=1)
    expected = scf.run_scf(molecule("H2O"), theory)[0]
    monkeypatch.setattr(scf, "MAX_CYCLES", 2)
    np.testing.assert_allclose(scf.run_scf(molecule("H2O"), theory)[0], expected, atol=1e-5)


@pytest.mark.parametrize(("xc", "megabytes"), [("b3lyp", 4000), ("b3lyp", 0.1), ("camb3lyp", 4000)])
def test_rough_sums_stay_near_the_exact_solution(xc, megabytes):
    exact, rough = (solver_of(fitted=True).set(xc=xc) for _ in range(2))
    rough.set(conv_tol_grad=1e-5, max_memory=megabytes)
    difference = two_grid.solve(rough, is_rough=True) - two_grid.solve(exact)
    assert 0 < np.abs(difference).max() < 1e-5
    assert rough.e_tot == pytest.approx(exact.e_tot, abs=1e-5)
