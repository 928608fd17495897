import copy
import logging
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import SMALL, core_hamiltonian, distorted, errors, moved, orthogonal
from scipy.stats import spearmanr

import ncenter_torch as nct
from ncenter_torch.chemistry.results.estimate import Estimate, atoms_covered
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.training import train
from ncenter_torch.training.calibration import fit_delocalisation
from ncenter_torch.training.closed_form.ridge import Ridge


@pytest.fixture(scope="module")
def entries():
    return [core_hamiltonian(distorted("H2O", seed, 0.05)) for seed in range(220)]


@pytest.fixture(scope="module")
def model(entries):
    return train(entries[:120], features=SMALL)


def test_about_nine_in_ten_errors_are_within_their_estimate(model, entries):
    test = entries[120:]
    pairs = list(zip(model.predict([entry.atoms for entry in test]), test, strict=True))
    actual = np.array([np.linalg.norm(p.matrix - r.to("lowdin").matrix) / 7**0.5 for p, r in pairs])
    estimated = np.array([p.error for p, _ in pairs])
    levels = np.mean([abs(p.orbital_energies - r.orbital_energies) <= p.level_errors for p, r in pairs])
    assert 0.8 < levels < 0.99
    assert np.mean(actual <= estimated) > 0.8
    assert np.median(estimated / actual) < 4
    assert spearmanr(estimated, actual).statistic > 0.3
    metrics = errors(model, test)
    assert (metrics["coverage"], metrics["coverage_levels"]) == pytest.approx((np.mean(actual <= estimated), levels))
    assert metrics["outside_range"] < 0.05


def test_a_stretched_bond_and_a_foreign_molecule_are_flagged(model, caplog):
    usual, stretched = distorted("H2O", 500, 0.02), distorted("H2O", 500, 0.02)
    stretched.set_distance(0, 1, 1.5, fix=0)
    with caplog.at_level(logging.WARNING):
        known = model.predict(usual)
        assert not caplog.text
        for odd in model.predict([usual, stretched, distorted("H2", 0)])[1:]:
            assert odd.novelty > 1 > known.novelty
            assert odd.error > 3 * known.error
    assert "is outside the training range" in caplog.text
    assert "1 more" in caplog.text


def test_the_estimate_is_invariant_and_survives_the_model_file(model, tmp_path):
    nct.save(model, tmp_path / "model.safetensors")
    atoms = distorted("H2O", 500)
    turned = moved(atoms, orthogonal(0, improper=True), 2.0, [2, 0, 1])
    first, second = model.predict(atoms), nct.load(tmp_path / "model.safetensors").predict(turned)
    assert (second.error, second.novelty) == pytest.approx((first.error, first.novelty), rel=1e-6)
    np.testing.assert_allclose(second.level_errors, first.level_errors, rtol=1e-6)


@pytest.mark.parametrize("n", [4, 10, 30])
def test_the_frontier_bounds_of_a_hueckel_chain_grow_with_its_length(n):
    """Every orbital sin(k j π / (n + 1)) of an even chain has the participation ratio 2 (n + 1) / 3."""
    levels, orbitals = np.linalg.eigh(-0.2 * (np.eye(n, k=1) + np.eye(n, k=-1)))
    estimate = Estimate(1, 0, np.ones(n), np.zeros(n), 0, 0.5, delocalisation=0.5, owners=np.arange(n))
    bounds = estimate.of_levels(orbitals, 2.0 * (levels < 0), levels)
    assert bounds[n // 2 - 1 : n // 2 + 1] == pytest.approx((2 * (n + 1) / 3) ** 0.5)
    assert bounds[[0, -1]] == pytest.approx(1, abs=0.01)


def test_a_planted_growth_with_delocalisation_is_found_and_survives_fine_tuning(model, entries, tmp_path):
    own, pairs = copy.deepcopy(model), []
    for predicted in own.predict([entry.atoms for entry in entries[120:130]]):
        orbitals = predicted.lowdin_orbitals
        shifts = predicted.level_errors * atoms_covered(orbitals, predicted.estimate.owners) ** 0.4
        matrix = predicted.matrix + orbitals * shifts @ orbitals.T
        reference = nct.ElectronicStructure(predicted.atoms, matrix, "lowdin", predicted.basis, predicted.theory)
        pairs.append((predicted, reference))
    own.uncertainty.numbers.delocalisation = fit_delocalisation(own.uncertainty, pairs)
    assert own.uncertainty.numbers.delocalisation == pytest.approx(0.4, abs=0.01)
    nct.save(train(entries[130:150], init=own), tmp_path / "tuned.safetensors")
    assert nct.load(tmp_path / "tuned.safetensors").uncertainty.numbers.delocalisation == pytest.approx(0.4, abs=0.01)


def test_calibration_leaves_the_weights_as_they_are(entries, monkeypatch):
    calibrated = train(entries[:9], features=SMALL).state_dict()
    fit_models = nct.training.matrices.fit_models
    monkeypatch.setattr("ncenter_torch.training.matrices.fit_models", lambda *given, **_: fit_models(*given[:-1]))
    plain = train(entries[:9], features=SMALL).state_dict()
    assert calibrated.keys() > plain.keys()
    assert all(torch.equal(calibrated[name], plain[name]) for name in plain)


@pytest.mark.parametrize("rows", [2, 40])
def test_the_spare_fit_knows_nothing_of_the_first_folds_targets(rows):
    x, y = torch.randn(3, rows, 11, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).split(10, dim=2)
    ridge = Ridge(10, 1)
    for fold in range(3):
        ridge.add(x[fold], y[fold], fold)
    others, targets = x[1:].flatten(0, 1), y[1:].flatten(0, 1)
    expected = torch.linalg.solve(others.T @ others + 1e-3 * x.square().sum() * torch.eye(10), others.T @ targets)
    torch.testing.assert_close(ridge.solve(1e-3, spare=True).without_first, expected)


@pytest.mark.parametrize(
    "recipe",
    [
        {"model": {"name": "kernel", "n_active": 10}, "target": {"name": "saph"}},
        {"model": {"name": "network", "width": 8, "layers": 1}, "trainer": {"epochs": 1, "validation_fraction": 0.3}},
    ],
)
def test_other_heads_have_an_estimate(entries, recipe):
    prediction = train(entries[:12], features=SMALL, **recipe).predict(entries[-1].atoms)
    actual = np.abs(prediction.orbital_energies - entries[-1].orbital_energies[-prediction.matrix.shape[0] :])
    assert 0.5 < prediction.level_errors.mean() / actual.mean() < 100


def test_one_structure_gives_no_estimate_and_says_so(entries, caplog):
    with caplog.at_level(logging.INFO):
        model = train(entries[:1], features=SMALL)
    assert "no error estimate" in caplog.text
    assert model.predict(entries[0].atoms).error is None
    assert errors(model, entries[:2])["coverage"] is None


def test_a_basis_that_pyscf_lacks_is_calibrated_with_its_own_overlaps(entries):
    custom = [replace(entry, theory=Theory("custom"), known_overlap=entry.overlap) for entry in entries[:14]]
    model = train(custom[:12], features=SMALL, target={"name": "fock"})
    assert errors(model, custom[12:])["coverage_levels"] > 0.5
