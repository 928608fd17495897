import json
import subprocess
import sys

import numpy as np
import pytest
from ase import Atoms
from helpers import SMALL, core_hamiltonian, distorted
from pyscf import gto
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import ncenter_torch as nct
from ncenter_torch.training import train


@pytest.fixture(scope="module")
def model():
    return train([core_hamiltonian(distorted("H2O", seed)) for seed in range(4)], features=SMALL)


@pytest.fixture
def path(model, tmp_path):
    nct.save(model, tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


def test_rounded_components_make_a_small_file_that_predicts_the_same(tmp_path):
    data, sizes = [core_hamiltonian(distorted("H2O", seed)) for seed in range(40)], {}
    for bits in (8, 64):
        wide = {"density": {"n_max": 7, "l_max": 3}, "pair": {"l_max": 0}, "pair_nu": 0, "channels": [14, 30]}
        model, path = train(data, features={**wide, "component_bits": bits}), tmp_path / f"{bits}.safetensors"
        nct.save(model, path)
        sizes[bits] = path.stat().st_size
        np.testing.assert_array_equal(*(each.predict(data[0].atoms).matrix for each in (model, nct.load(path))))
    assert sizes[8] < sizes[64] / 2


def mole(**settings):
    atoms = distorted("H2O", 9)
    return gto.M(atom=list(zip(atoms.symbols, atoms.positions, strict=True)), **{"basis": "sto-3g", **settings})


def dimer(distance):
    other = distorted("H2O", 0)
    other.translate([distance, 0, 0])
    return distorted("H2O", 0) + other


def test_a_mole_gives_what_its_atoms_give(model):
    np.testing.assert_allclose(model.predict(mole()).fock, model.predict([distorted("H2O", 9)])[0].fock, atol=1e-9)
    assert model.predict([]) == []


@pytest.mark.parametrize(
    ("structure", "cause"),
    [
        (distorted("SH2", 0), "contains S, but this model was trained on H, O"),
        (dimer(3.0), "has O-O within 3.5 Å"),
        (Atoms("H2", [[0, 0, 0], [0, 0, 0]]), "coincide"),
        (Atoms("H2", [[0, 0, 0], [0, 0, np.nan]]), "NaN"),
        (Atoms("OH", [[0, 0, 0], [0, 0, 1]]), "contradict spin"),
        (Atoms("O", magmoms=[2]), "its spin is 2"),
        (Atoms("O", charges=[-2]), "its charge is -2"),
        (mole(charge=2), "trained on charge 0"),
        (mole(basis="6-31g"), "basis must be sto-3g"),
        (mole(cart=True), "Cartesian"),
        ("water.xyz", "not an ase.Atoms"),
    ],
)
def test_what_the_model_cannot_serve_is_refused_by_name(model, structure, cause):
    with pytest.raises(nct.InputError, match=f"structure 1: .*{cause}"):
        model.predict([distorted("H2O", 0), structure])


def test_an_unseen_pair_beyond_the_cutoff_is_no_obstacle(model):
    single = model.predict(distorted("H2O", 0)).matrix
    np.testing.assert_allclose(model.predict(dimer(9.0)).matrix, np.kron(np.eye(2), single), atol=1e-10)


def rewrite(path, **changes):
    with safe_open(path, "pt") as file:
        header = file.metadata()
    tensors = {name: tensor.clone() for name, tensor in load_file(path).items()}
    save_file(tensors, path, header | {key: change(header[key]) for key, change in changes.items()})


def larger(settings):
    settings = json.loads(settings)
    settings["head"] = {"name": "kernel", "n_active": 10**9}
    return json.dumps(settings)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.unlink(), "there is no model file"),
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "truncated"),
        (lambda path: rewrite(path, version=lambda _: "99"), "version 99, which is newer"),
        (lambda path: rewrite(path, format=lambda _: "other"), "not an ncenter-torch model"),
        (lambda path: rewrite(path, settings=lambda text: text[:50]), "header is damaged"),
        (lambda path: rewrite(path, settings=larger), "does not fit the settings"),
    ],
)
def test_a_file_that_is_not_whole_is_refused(path, damage, cause):
    damage(path)
    with pytest.raises(nct.InputError, match=cause) as error:
        nct.load(path)
    assert str(path) in str(error.value)


def test_saving_does_not_overwrite(model, path):
    with pytest.raises(nct.InputError, match="exists already"):
        nct.save(model, path)


def test_the_torch_layers_and_a_geometry_model_need_no_heavy_library(path):
    script = f"""
import sys
import ncenter_torch as nct
assert "torch" not in sys.modules
from ncenter_torch import symmetry, structures, orbitals, features, heads
from ase.build import molecule
nct.load({str(path)!r}).predict(molecule("H2O")).orbital_energies
assert not {{"lightning", "hydra", "pyscf"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
