import copy
import pickle

import numpy as np
import pytest
from helpers import distorted
from pyscf import dft, gto, lo, scf
from scipy.optimize import minimize

import ncenter_torch as nct
from ncenter_torch.chemistry.solvers import two_grid
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data import label
from ncenter_torch.models.acceleration import PredictedGuess
from ncenter_torch.models.uncertainty.bonds import longest_bond
from ncenter_torch.training import train

THEORY = Theory("6-31g", "b3lyp", grid_level=1)
WATER = "O 0 0 0.1; H 0.05 0.78 -0.48; H 0 -0.75 -0.5"


@pytest.fixture(scope="module")
def waters():
    return label([distorted("H2O", seed, 0.03) for seed in range(13)], THEORY, workers=1, progress=False)


@pytest.fixture(scope="module")
def model(waters):
    return train(waters[1:], features="coarse_scf", model={"frame": "bond"}, target={"baseline": "coarse_scf"})


@pytest.fixture
def guesses(monkeypatch):
    """The densities that the model has given, or None where it gave none."""
    given, density = [], PredictedGuess.density
    monkeypatch.setattr(PredictedGuess, "density", lambda *own: given.append(density(*own)) or given[-1])
    return given


def kohn_sham(xc="b3lyp", atom=WATER, basis="6-31g", **state):
    solver = gto.M(atom=atom, basis=basis, verbose=0, **state).KS(xc=xc)
    solver.grids.level = 1
    return solver


CASES = {
    "its own level": (kohn_sham, True),
    "density fitting": (lambda: kohn_sham().density_fit(), True),
    "another functional": (lambda: kohn_sham("tpss"), True),
    "another basis": (lambda: kohn_sham(basis="def2-svp").density_fit(), True),
    "symmetry": (lambda: kohn_sham(atom="O 0 0 0; H 0 .76 .6; H 0 -.76 .6", symmetry=True), True),
    "Hartree-Fock": (lambda: scf.RHF(kohn_sham().mol), False),
    "a solvent": (lambda: kohn_sham().PCM(), False),
    "a level shift": (lambda: kohn_sham().set(level_shift=0.1), False),
}


@pytest.mark.parametrize("case", CASES)
def test_the_result_is_that_of_the_plain_object_in_fewer_cycles(model, guesses, case):
    make, takes_two_grids = CASES[case]
    plain, given = make().run(), make()
    fast = model.accelerate(given)
    assert fast.kernel() == pytest.approx(plain.e_tot, abs=1e-8)
    assert fast.converged and isinstance(fast, type(given)) and two_grid.supports(fast) == takes_two_grids
    np.testing.assert_allclose(fast.mo_energy, plain.mo_energy, atol=3e-5)
    np.testing.assert_allclose(fast.make_rdm1(), plain.make_rdm1(), atol=1e-4)
    for part in plain.scf_summary.keys() & {"e1", "coul", "exc"}:
        assert fast.scf_summary[part] == pytest.approx(plain.scf_summary[part], abs=1e-3)
    assert guesses[0] is not None and (fast.cycles < plain.cycles or not fast._is_close())
    assert given.mo_coeff is None and getattr(getattr(given, "grids", None), "coords", None) is None


def test_an_open_shell_starts_from_its_predicted_spins(guesses):
    radicals = [distorted("NH2", seed, 0.02) for seed in range(5)]
    labels = label(radicals[1:], THEORY, workers=1, progress=False)
    model = train(labels, features="coarse_scf", model={"frame": "bond"}, target={"baseline": "coarse_scf"})
    plain, given = (kohn_sham(atom=list(zip("NHH", radicals[0].positions, strict=True)), spin=1) for _ in range(2))
    fast = model.accelerate(given)
    assert fast.kernel() == pytest.approx(plain.kernel(), abs=1e-8)
    assert fast.scf_summary["exc"] == pytest.approx(plain.scf_summary["exc"], abs=1e-3)
    assert guesses[0].shape == (2, 13, 13) and fast.cycles < plain.cycles and two_grid.supports(fast)
    np.testing.assert_allclose(fast.make_rdm1(), plain.make_rdm1(), atol=1e-4)


def test_gradients_and_the_checkpoint_file_are_those_of_the_plain_object(model, tmp_path):
    plain = kohn_sham().density_fit().run(conv_tol=1e-11)
    fast = model.accelerate(kohn_sham()).density_fit().run(conv_tol=1e-11, chkfile=str(tmp_path / "water.chk"))
    np.testing.assert_allclose(fast.Gradients().kernel(), plain.Gradients().kernel(), atol=2e-6)
    np.testing.assert_allclose(scf.chkfile.load(fast.chkfile, "scf/mo_energy"), plain.mo_energy, atol=1e-5)


@pytest.mark.parametrize(("xc", "n_guesses"), [("b3lyp", 2), ("pbe", 1)])
def test_a_scanner_predicts_each_geometry_unless_the_last_one_is_the_better_start(model, guesses, xc, n_guesses):
    fast, plain = (each.Gradients().as_scanner() for each in (model.accelerate(kohn_sham(xc)), kohn_sham(xc)))
    for atom in WATER, WATER.replace("0.78", "0.82"):
        for ours, theirs, tolerance in zip(fast(atom), plain(atom), (1e-8, 2e-5), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)
    assert len(guesses) == n_guesses and two_grid.supports(fast.base)


def test_an_optimiser_finds_a_minimum_of_the_plain_object(model):
    scanner = model.accelerate(kohn_sham()).Gradients().as_scanner()

    def energy_and_gradient(bohr):
        energy, gradient = scanner(scanner.mol.set_geom_(bohr.reshape(3, 3), "bohr", inplace=False))
        return energy, gradient.ravel()

    minimize(energy_and_gradient, scanner.mol.atom_coords().ravel(), jac=True, tol=3e-4)
    assert np.abs(kohn_sham().reset(scanner.mol).run().Gradients().kernel()).max() < 5e-4


@pytest.mark.parametrize("state", [{"atom": "F 0 0 0; H 0 0 0.9"}, {"charge": 1, "spin": 1}, {"cart": True}], ids=str)
def test_a_molecule_that_the_model_refuses_starts_from_the_usual_guess(model, caplog, state):
    assert model.accelerate(kohn_sham(**state)).kernel() == pytest.approx(kohn_sham(**state).kernel(), abs=1e-8)
    assert caplog.text.count("starts from PySCF's own guess") == 1


@pytest.mark.parametrize("start", ["dm0", "init_guess", "mix"])
def test_a_state_that_the_user_has_chosen_is_kept(model, guesses, start):
    def make():
        solver = kohn_sham(atom="H 0 0 0; H 0 0 2.5").to_uks()
        return solver.set(**{"init_guess": {"init_guess": apart}, "mix": {"init_guess_breaksym": "mix"}}.get(start, {}))

    apart = np.array([np.diag([1.0, 0, 0, 0]), np.diag([0, 0, 1.0, 0])])
    plain, fast = (solver.run(apart if start == "dm0" else None) for solver in (make(), model.accelerate(make())))
    assert plain.spin_square()[0] > 0.8 and fast.e_tot == pytest.approx(plain.e_tot, abs=1e-8)
    assert fast.as_scanner()(fast.mol) == pytest.approx(plain.e_tot, abs=1e-8) and not guesses


def test_a_scanner_follows_a_given_density_and_a_named_guess_is_heeded(model, guesses):
    fast = model.accelerate(kohn_sham()).run(kohn_sham().get_init_guess())
    assert fast.as_scanner()(WATER) == pytest.approx(model.accelerate(kohn_sham().set(init_guess="atom")).kernel())
    assert not guesses


def test_no_change_of_the_copy_reaches_the_given_object(model):
    given = kohn_sham("camb3lyp").PCM().run()
    before, fast = given.e_tot, model.accelerate(given)
    fast.omega, fast.with_solvent.eps, fast.grids.atom_grid["O"] = 0.1, 2.0, (20, 50)
    assert abs(fast.as_scanner()(WATER.replace("0.78", "0.85")) - before) > 1e-3
    assert given.kernel() == pytest.approx(before, abs=1e-8) and not given.grids.atom_grid


def test_it_can_be_pickled_and_made_a_generalised_solver(model, guesses):
    fast = pickle.loads(pickle.dumps(model.accelerate(kohn_sham())))
    assert fast.kernel() == pytest.approx(kohn_sham().kernel(), abs=1e-8) and len(guesses) == 1
    general = model.accelerate(scf.RHF(fast.mol)).to_ghf()
    assert general.kernel() == pytest.approx(scf.RHF(fast.mol).kernel(), abs=1e-7)


def test_a_poor_guess_converges_too(model, monkeypatch):
    monkeypatch.setattr(PredictedGuess, "density", lambda _, mol: scf.RHF(mol).get_init_guess(key="1e"))
    assert model.accelerate(kohn_sham()).kernel() == pytest.approx(kohn_sham().kernel(), abs=1e-8)


def test_pyscf_takes_over_where_the_two_grids_fail(model, monkeypatch):
    monkeypatch.setattr(two_grid, "solve", lambda *_: None)
    fast = model.accelerate(kohn_sham()).run()
    assert fast.converged and fast.e_tot == pytest.approx(kohn_sham().kernel(), abs=1e-10)


def test_a_given_density_and_a_callback_are_heeded(model, guesses):
    seen, plain = [], kohn_sham().run()
    fast = model.accelerate(kohn_sham().set(callback=seen.append))
    assert fast.kernel(plain.make_rdm1()) == pytest.approx(plain.e_tot, abs=1e-9)
    assert len(seen) == 1 and not guesses


@pytest.mark.parametrize("make", [lambda mol: mol, scf.GHF, lambda mol: dft.RKS(mol).newton()])
def test_other_objects_are_refused(model, make):
    with pytest.raises(nct.InputError, match=r"^accelerate: it takes"):
        model.accelerate(make(kohn_sham().mol))


def test_predicted_orbitals_serve_pyscf_without_an_scf(model, waters):
    prediction = model.predict(waters[0].atoms)
    ours = prediction.to_pyscf().set(verbose=0)
    theirs = kohn_sham(atom=list(zip("OHH", prediction.atoms.positions, strict=True))).run()
    np.testing.assert_allclose(ours.TDA().kernel()[0], theirs.TDA().kernel()[0], atol=1e-4)
    np.testing.assert_allclose(ours.mulliken_pop(verbose=0)[1], prediction.mulliken_charges, atol=1e-10)
    np.testing.assert_allclose(ours.analyze(verbose=0)[1], theirs.dip_moment(verbose=0), atol=5e-3)
    local = lo.Boys(ours.mol, ours.mo_coeff[:, ours.mo_occ > 0]).set(verbose=0).kernel()
    np.testing.assert_allclose(2 * local @ local.T, prediction.density, atol=1e-10)
    assert ours.mol.basis == "6-31g" and ours.mol.copy().build()._basis == ours.mol._basis
    assert not ours.converged and np.isnan(ours.e_tot)
    assert waters[0].to_pyscf().e_tot == pytest.approx(theirs.e_tot, abs=1e-8)
    assert ours.kernel() == pytest.approx(theirs.e_tot, abs=1e-8)


def test_the_errors_of_the_dipole_and_the_charges_are_of_the_size_of_their_estimates(model, waters, tmp_path):
    nct.save(model, tmp_path / "model.safetensors")
    ours, theirs = nct.load(tmp_path / "model.safetensors").predict(waters[0].atoms), waters[0]
    assert 0.01 < np.linalg.norm(ours.dipole - theirs.dipole) / ours.dipole_error < 5
    assert 0.01 < (np.abs(ours.mulliken_charges - theirs.mulliken_charges) / ours.charge_errors).max() < 5
    assert theirs.dipole_error is theirs.charge_errors is None


@pytest.mark.parametrize(("name", "ends"), [("C2H6", (0, 1)), ("H2O", (0, 1))])
def test_a_broken_bond_is_told_from_a_contact(name, ends):
    whole, theory = distorted(name, 0, 0.0), Theory("sto-3g", "pbe", grid_level=0)
    broken, touching = whole.copy(), whole + whole
    broken.set_distance(*ends, 1.7 * whole.get_distance(*ends), fix=0, indices=[1, 5, 6, 7][: len(whole) // 2])
    touching.positions[len(whole) :, 0] += 3.0
    lengths = list(map(longest_bond, label([whole, touching, broken], theory, workers=1, progress=False)))
    assert lengths == pytest.approx([1, 1, 1.7], abs=0.05)


def test_a_bond_longer_than_any_in_training_is_outside_the_range(model, waters, caplog):
    own = copy.deepcopy(model)
    own.uncertainty.limits.fill_(1e9)
    own.uncertainty.numbers.longest_bond = 1.3
    assert own.predict(waters[0].atoms).novelty < 1 and not caplog.text
    stretched = waters[0].atoms.copy()
    stretched.set_distance(0, 1, 1.4, fix=0)
    assert own.predict(stretched).novelty > 1 and "outside the training range" in caplog.text
