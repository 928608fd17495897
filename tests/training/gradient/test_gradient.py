from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import SMALL, core_hamiltonian, distorted, errors
from pyscf import scf
from scipy.linalg import fractional_matrix_power

import ncenter_torch as nct
from ncenter_torch.chemistry.molecule import to_mole
from ncenter_torch.evaluation import evaluate
from ncenter_torch.orbitals.spectra import occupied_projector
from ncenter_torch.training import TrainerSettings, TrainingModule, initial_model, train
from ncenter_torch.training.gradient import fit as gradient
from ncenter_torch.training.gradient.batches import Steps
from ncenter_torch.training.gradient.losses import Loss, Spectrum
from ncenter_torch.training.gradient.optimiser import Soap
from ncenter_torch.training.labels import examples_for, spectrum_of

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")

POOR = {**SMALL, "nu": 1, "pair_nu": 0, "pair": {"cutoff": 3.5, "l_max": 0}}
NETWORK = {"name": "network", "width": 16, "layers": 1, "l_max": 2}


def full_error(model, entries):
    return errors(model, entries)["rmse_full_mev"]


def test_the_linear_head_learns_by_gradient_and_logs_to_csv(waters, tmp_path):
    """It must do far better than the mean matrix, and than the intercepts that it starts from."""
    recipe = {"features": SMALL, "model": {"frame": "bond"}}
    trainer = {"name": "gradient", "epochs": 30, "batch_size": 4, "learning_rate": 0.2}
    intercepts = train(waters[0], **recipe, trainer=trainer | {"epochs": 1, "learning_rate": 1e-12})
    mean = np.mean([entry.to("lowdin").matrix for entry in waters[0]], axis=0)
    of_mean = evaluate((replace(entry.to("lowdin"), stored=mean), entry) for entry in waters[1]).metrics()
    error = full_error(train(waters[0], **recipe, trainer=trainer, output_dir=tmp_path), waters[1])
    assert error < 0.15 * min(of_mean["rmse_full_mev"], full_error(intercepts, waters[1]))
    assert "validation_loss" in (tmp_path / "logs/version_0/metrics.csv").read_text()


def loss_of(model, entry, loss):
    """In Hartree."""
    examples = replace(examples_for(model, [entry], [entry.atoms], loss), n_pairs=[3])
    (step,) = Steps(examples, [0], TrainerSettings(), seed=0)
    return TrainingModule(model, loss)(step).item() / 1000


def size_of(error, n_rows):
    return (np.sqrt(np.mean(error**2)) + np.abs(error).mean()) / 2 * (error.size / n_rows) ** 0.5


@pytest.mark.parametrize("target", ["fock", "lowdin"])
def test_the_lowdin_term_is_the_size_of_the_error_in_that_basis(waters, target):
    entry = waters[1][0]
    model = initial_model(waters[0], features=POOR, model={"frame": "bond"}, target=target)
    root = fractional_matrix_power(entry.overlap, -0.5)
    error = root @ (model.predict(entry.atoms).fock - entry.fock) @ root
    assert loss_of(model, entry, Loss(blocks=0, lowdin=2.0)) == pytest.approx(2 * size_of(error, len(root)), rel=1e-6)


@pytest.mark.parametrize("target", ["fock", "lowdin"])
def test_the_density_term_is_the_size_of_the_densitys_error(waters, target):
    entry = waters[1][0]
    model = initial_model(waters[0], features=SMALL, model={"frame": "bond"}, target=target)
    nearby = replace(entry, stored=entry.fock + 1e-5 * (model.predict(entry.atoms).fock - entry.fock))
    dual = entry.overlap @ entry.orbitals
    angles = dual[:, 5:].T @ (nearby.density - entry.density) @ dual[:, :5] / 2e-5
    assert loss_of(model, entry, Loss(blocks=0, density=2.0)) == pytest.approx(2 * size_of(angles, len(dual)), rel=1e-3)


def test_tensorboard_logs(waters, tmp_path):
    pytest.importorskip("tensorboard")
    train(
        waters[0][:4],
        features=SMALL,
        trainer={"name": "finetune", "epochs": 1, "logger": "tensorboard"},
        output_dir=tmp_path,
    )
    assert list(tmp_path.glob("logs/*/events.out.*"))


def test_fine_tuning_moves_trainable_contractions(waters):
    trainer = {"name": "gradient", "epochs": 2}
    fixed, free = (train(waters[0], features={**SMALL, "trainable": flag}, trainer=trainer) for flag in (False, True))
    name = "atoms.O.contractions.1.weights.0+"
    assert not torch.allclose(fixed.features.state_dict()[name], free.features.state_dict()[name], atol=1e-6)


def test_the_network_improves_on_the_closed_form_that_it_starts_from(waters):
    linear = train(waters[0], features=POOR, model={"frame": "bond"})
    untrained = train(waters[0], features=POOR, model=NETWORK, trainer={"name": "closed_form"})
    np.testing.assert_allclose(*(m.predict(waters[1][0].atoms).matrix for m in (linear, untrained)), atol=1e-7)
    trained = train(
        waters[0], features=POOR, model=NETWORK, trainer={"epochs": 25, "batch_size": 4, "learning_rate": 0.01}
    )
    assert full_error(trained, waters[1]) < 0.6 * full_error(linear, waters[1])


def test_an_interrupted_run_goes_on_and_ends_with_the_same_model(waters, tmp_path, monkeypatch):
    settings = {"features": POOR, "model": NETWORK, "trainer": {"epochs": 4}}
    expected = train(waters[0], **settings).predict(waters[1][0].atoms).matrix
    step, epochs = gradient.Regression.training_step, []

    def interrupted_once(self, *arguments):
        epochs.append(self.current_epoch)
        if epochs.count(2) == 2 and len(epochs) == 8:
            raise OSError("power cut")
        return step(self, *arguments)

    monkeypatch.setattr(gradient.Regression, "training_step", interrupted_once)
    with pytest.raises(OSError, match="power cut"):
        train(waters[0], **settings, output_dir=tmp_path)
    best = nct.load(next(tmp_path.glob("checkpoints/best-*.safetensors")))
    np.testing.assert_allclose(best.predict(waters[1][0].atoms).matrix, expected, atol=0.05)
    resumed = train(waters[0], **settings, output_dir=tmp_path)
    assert epochs[8:] == [2, 2, 2, 3, 3, 3]
    np.testing.assert_allclose(resumed.predict(waters[1][0].atoms).matrix, expected, atol=1e-10)


def test_a_time_budget_ends_training(waters, tmp_path):
    train(
        waters[0][:4], features=POOR, model=NETWORK, trainer={"epochs": 10**6, "max_minutes": 1e-9}, output_dir=tmp_path
    )
    assert len((tmp_path / "logs/version_0/metrics.csv").read_text().splitlines()) == 2


def test_a_minimal_model_learns_from_the_levels_alone(waters):
    recipe = {"features": SMALL, "target": {"name": "saph"}}
    trainer = {"loss": {"blocks": 0, "levels": 1}, "batch_size": 4, "learning_rate": 0.05}
    start, end = (train(waters[0], **recipe, trainer={**trainer, "epochs": n}) for n in (1, 15))
    assert errors(end, waters[1])["rmse_eps_mev"] < 0.3 * errors(start, waters[1])["rmse_eps_mev"]


@pytest.mark.parametrize("target", ["fock", "lowdin"])
def test_spectral_losses_measure_what_pyscf_does(waters, target):
    reference, other = waters[0][0], waters[0][0].to("lowdin")
    noise = np.random.default_rng(0).normal(scale=0.01, size=other.matrix.shape)
    other = type(other)(other.atoms, other.matrix + noise + noise.T, "lowdin", other.basis, other.theory)
    arguments = [torch.tensor(other.to(target).matrix)], [spectrum_of(reference.to(target), None, with_dipole=True)]
    mol = to_mole(reference.atoms, reference.theory)
    dipole = np.subtract(*(scf.hf.dip_moment(mol, entry.density, unit="AU") for entry in (other, reference)))
    levels = other.orbital_energies - reference.orbital_energies
    for loss, error in [
        (Loss(0, dipole=1), dipole),
        (Loss(0, gap=1), [levels[5] - levels[4]]),
        (Loss(0, 1, occupied=2, empty=1), levels[3:6]),
    ]:
        expected = (np.sqrt(np.mean(np.square(error))) + np.mean(np.abs(error))) / 2
        spectra = [arguments[1][0] if loss.dipole else arguments[1][0]._replace(position=None)]
        assert float(loss.of_spectra(arguments[0], spectra)) == pytest.approx(expected, rel=1e-7)


def test_gradients_are_finite_and_right_at_degenerate_levels():
    matrix = torch.diag(torch.tensor([-1.0, -1, -1, 2, 2], dtype=torch.float64)).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: occupied_projector((x + x.T) / 2, 3), matrix)
    position = torch.ones(3, 5, 5, dtype=torch.float64)
    spectrum = Spectrum(None, None, torch.arange(5.0).double(), 3, position, torch.zeros(3).double())
    Loss(0, 1, 1, 1).of_spectra([matrix], [spectrum]).backward()
    assert matrix.grad.isfinite().all()
    assert matrix.grad.any()


def test_soap_solves_a_rotated_ill_conditioned_problem_that_adam_does_not():
    generator = torch.Generator().manual_seed(0)
    rotation = torch.linalg.qr(torch.randn(12, 12, generator=generator)).Q
    inputs, exact = torch.logspace(0, -1.5, 12)[:, None] * rotation, torch.randn(12, 12, generator=generator)

    def final_error(precondition):
        weight = torch.zeros(12, 12, requires_grad=True)
        optimizer = Soap([{"params": [weight], "precondition": precondition}], lr=0.05)
        for _ in range(300):
            optimizer.zero_grad()
            (inputs @ (weight - exact)).square().sum().backward()
            optimizer.step()
        return float((weight.detach() - exact).norm())

    assert final_error(True) < 0.1 * final_error(False)


@pytest.mark.parametrize("model", [{}, {"name": "kernel", "n_active": 20}, NETWORK])
def test_fine_tuning_adds_an_element_and_keeps_the_old_model(model):
    water, sulfide = ([core_hamiltonian(distorted(name, seed, 0.03)) for seed in range(12)] for name in ("H2O", "SH2"))
    old = train(water[:10], features=SMALL, model=model, trainer={"epochs": 1})
    before = old.predict(water[11].atoms).matrix
    new = train([*sulfide[:10], *water[:10]], init=old, trainer={"epochs": 1})
    np.testing.assert_array_equal(old.predict(water[11].atoms).matrix, before)
    for entries in (water, sulfide):
        others = np.mean([np.abs(e.to("lowdin").matrix - entries[11].to("lowdin").matrix).max() for e in entries[:10]])
        assert np.abs(new.predict(entries[11].atoms).matrix - entries[11].to("lowdin").matrix).max() < others


def test_fine_tuning_on_little_data_beats_a_fresh_fit(waters):
    old = train(waters[0], features=SMALL)
    shifted = [type(e)(e.atoms, e.matrix + 0.05 * e.overlap, "fock", e.basis, e.theory) for e in waters[1]]
    tuned, fresh = train(shifted[:2], init=old), train(shifted[:2], features=SMALL)
    assert full_error(tuned, shifted[2:]) < min(
        0.7 * full_error(fresh, shifted[2:]), 0.3 * full_error(old, shifted[2:])
    )


@pytest.mark.parametrize(("size", "trainer"), [(1, {}), (24, {"loss": {"blocks": 0, "levels": 1}, "epochs": 1})])
def test_fine_tuning_that_cannot_check_a_refit_does_not_spoil_the_model(waters, size, trainer):
    old = train(waters[0], features=SMALL, model="linear", target="lowdin")
    tuned = train(waters[0][:size], init=old, trainer=trainer)
    assert full_error(tuned, waters[1]) < 1.1 * full_error(old, waters[1])
