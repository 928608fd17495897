"""The model that ships in the package, against PySCF."""

import runpy
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from ase.build import molecule
from ase.units import Debye, Hartree
from helpers import distorted
from pyscf import dft, gto

import ncenter_torch as nct
from ncenter_torch.data import label
from ncenter_torch.data.structures import read_structures
from ncenter_torch.models.file import located
from ncenter_torch.models.uncertainty.bonds import longest_bond
from ncenter_torch.training import initial_model

MEV = 1000 * Hartree

MOLECULES = {
    "formate with a water": (
        -1,
        "C 0 0 0; O 1.14 0.53 0.02; O -1.12 0.57 0; H 0.01 -1.14 0; O 0 3.2 0.1; H 0.73 2.55 0.05; H -0.75 2.58 0.07",
    ),
    "three heavy elements": (0, "P 0 0 0; F 1.57 0.05 0; Cl -0.38 2.03 0.04; Br -0.35 -0.5 2.16"),
    "a cation with sulfur": (
        1,
        "N 0 0 0; S 1.83 0 0; H 1.9 1.35 0; H -0.33 -0.98 0; H -0.39 0.47 0.83; H -0.38 0.48 -0.84",
    ),
}


@pytest.fixture(scope="module")
def organic():
    return nct.load("organic")


def test_it_is_small_enough_for_the_wheel():
    assert located("organic").stat().st_size < 25e6


@pytest.mark.parametrize(("charge", "sites"), MOLECULES.values(), ids=MOLECULES)
def test_levels_and_dipole_are_those_of_b3lyp(organic, charge, sites):
    mol = gto.M(atom=sites, charge=charge, basis="def2-svp", verbose=0)
    prediction = organic.predict(mol)
    solver = dft.RKS(mol, xc="b3lyp").density_fit().run(prediction.density, conv_tol=1e-8)
    errors = MEV * np.abs(prediction.orbital_energies - solver.mo_energy)[: prediction.n_occupied + 1]
    assert errors.mean() < 10
    assert np.linalg.norm(prediction.dipole / Debye - solver.dip_moment(verbose=0)) < 0.02


def test_a_broken_bond_is_outside_the_range_and_a_distorted_one_is_not(organic, caplog):
    assert organic.predict(distorted("C2H6", 0, 0.03)).novelty < 1
    assert not caplog.records
    ethane = molecule("C2H6")
    ethane.set_distance(0, 1, 2.6, fix=0, indices=[1, 5, 6, 7])
    assert organic.predict(ethane).novelty > 1
    assert "outside the training range" in caplog.text


def test_the_ends_of_a_resonant_chain_have_no_bond_but_those_of_an_opened_ring_do(organic):
    for name in "N2O", "O3":
        assert longest_bond(organic.predict(molecule(name))) < 1.05
    ring = molecule("C3H6_D3h")
    ring.set_angle(0, 1, 2, 100, indices=[2, *np.flatnonzero(ring.get_distances(2, range(9)) < 1.2)[1:]])
    assert longest_bond(organic.predict(ring)) > 1.45


def test_threads_share_a_model(organic):
    waters = [distorted("H2O", seed) for seed in range(12)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(organic.predict, waters))
    for atoms, prediction in zip(waters, together, strict=True):
        np.testing.assert_allclose(prediction.matrix, organic.predict(atoms).matrix, atol=1e-7)


@pytest.mark.parametrize(("name", "message"), [("SiH4", "Si"), ("CH3", "spin")])
def test_other_elements_and_radicals_are_refused(organic, name, message):
    with pytest.raises(nct.InputError, match=message):
        organic.predict(molecule(name))


def test_a_few_structures_carry_it_to_another_functional_in_their_elements(organic, caplog):
    theory = replace(organic.theory, method="pbe0")
    *training, test = label([distorted("SH2", seed, 0.04) for seed in range(5)], theory, workers=1, progress=False)
    model = initial_model(training, init=organic)
    assert "no training structure has C, N, O, F, P, Cl, Br" in caplog.text
    errors = np.abs(model.predict(test.atoms).orbital_energies - test.orbital_energies)
    assert MEV * errors[: test.n_occupied + 1].max() < 40  # 1000 if its inputs kept their old means
    with pytest.raises(nct.InputError, match="trained on H, S"):
        model.predict(molecule("H2O"))
    assert organic.predict(molecule("H2O")).theory.method == "b3lyp"


def test_ordinary_drugs_are_within_the_range(organic, reference_data):
    drugs = read_structures(reference_data / "molecules/drugs_test.sdf.gz")
    assert max(organic.uncertainty.estimate(atoms).novelty for atoms in drugs) < 1


def test_aspirin_and_caffeine_keep_within_their_estimates(organic, reference_data):
    entries = runpy.run_path(reference_data / "unpack.py")["entries"]
    for atoms, fock in islice(entries("b3lyp_larger"), 2):
        prediction = organic.predict(atoms)
        reference = nct.ElectronicStructure(atoms, fock, "fock", prediction.basis, prediction.theory)
        errors = np.abs(prediction.orbital_energies - reference.orbital_energies)
        assert MEV * errors[: reference.n_occupied + 1].mean() < 6
        assert (errors < prediction.level_errors).mean() > 0.7
        assert MEV * np.median(prediction.level_errors) < 20
