"""The electrons of another code's basis, and whether its blocks belong to its atoms."""

import json
import shutil

import ase.io
import h5py
import pytest
from ase.units import Hartree
from crystals import gaussian_crystal, skewed
from helpers import errors

from ncenter_torch import training
from ncenter_torch.data.convert.sources import convert_source, read_source
from ncenter_torch.data.formats.export import write_deeph
from ncenter_torch.errors import InputError

FEATURES = {
    "density": {"cutoff": 3.0, "n_max": 2, "l_max": 4},
    "pair": {"cutoff": 10.5, "width": 0.1, "n_max": 24, "radial": "cosine", "l_max": 0},
    "channels": [2, 4],
}


@pytest.fixture
def copy(reference_data, tmp_path):
    def copied(name, **changes):
        folder = shutil.copytree(reference_data / "deeph" / name, tmp_path / name, copy_function=shutil.copyfile)
        info = json.loads((folder / "info.json").read_text()) | changes
        (folder / "info.json").write_text(json.dumps({key: x for key, x in info.items() if x is not None}))
        return folder

    return copied


def valence(entry):
    return {z: entry.basis.n_electrons([z]) for z in entry.basis.shells}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("MoTe2", {42: 14, 52: 16}),
        ("MoTe2_legacy", {42: 14, 52: 16}),
        ("MoTe2_other_zero", {42: 14, 52: 16}),
        ("Si", {14: 4}),
        ("ethanol_valence", {1: 1, 6: 4, 8: 6}),
        ("water_rotated", {1: 1, 8: 8}),
    ],
)
def test_the_valence_is_found_from_the_data(reference_data, name, expected):
    assert valence(read_source(reference_data / "deeph" / name)[0]) == expected


def test_a_molecule_with_pseudopotentials_has_its_gap_and_so_has_its_model(reference_data):
    data = read_source(reference_data / "deeph/ethanol_valence")
    assert Hartree * data[0].gap == pytest.approx(7.30, abs=0.01)
    model = training.train(data, features={"density": {"n_max": 4, "l_max": 4}}, model={"regulariser": 1e-12})
    assert Hartree * model.predict(data[0].atoms).gap == pytest.approx(7.30, abs=0.3)  # the fit of one molecule


def test_an_occupation_that_differs_makes_an_ion(copy):
    (entry,) = read_source(copy("ethanol_valence", occupation=18))
    assert (entry.atoms.info["charge"], entry.n_occupied) == (2, 9)


def test_what_is_not_known_is_refused_until_the_user_says_it(copy, caplog, tmp_path):
    folder = copy("MoTe2", fermi_energy_eV=0.0)
    (entry,) = read_source(folder)
    assert "valence={Mo:N,Te:N}" in caplog.text
    with pytest.raises(InputError, match="how many electrons Mo has"):
        _ = entry.fermi_level
    write_deeph(tmp_path / "out", [entry])
    assert read_source(tmp_path / "out")[0].known_fermi_level is None
    (entry,) = read_source(folder, {"valence": {"Mo": 14, "Te": 16}})
    assert Hartree * entry.fermi_level == pytest.approx(-4.1935, abs=0.02)
    with pytest.raises(InputError, match="valence has Mo: 50"):
        read_source(folder, {"valence": {"Mo": 50}})


def test_a_single_atom_with_a_pseudopotential_is_read(copy, tmp_path):
    folder = copy("MoTe2", occupation=14)
    ase.io.write(folder / "POSCAR", ase.Atoms("Mo", cell=[30] * 3, pbc=True))
    for name in ("hamiltonian.h5", "overlap.h5"):
        with h5py.File(folder / name) as file:
            row = file["atom_pairs"][:].tolist().index([0, 0, 0, 2, 2])
            block = file["entries"][slice(*file["chunk_boundaries"][row : row + 2])]
        with h5py.File(folder / name, "w") as file:
            file.update(atom_pairs=[[0] * 5], chunk_boundaries=[0, 361], chunk_shapes=[[19, 19]], entries=block)
    assert convert_source(folder, tmp_path / "atom.h5")[0].n_occupied == 7


def test_predicted_silicon_exports_a_fermi_level_in_its_gap(reference_data, tmp_path):
    data = read_source(reference_data / "deeph/Si")
    model = training.train(data, features=FEATURES, model={"frame": "bond", "regulariser": 1e-13}, target="fock")
    write_deeph(tmp_path / "out", [model.predict(data[0].atoms)])
    (back,) = read_source(tmp_path / "out")
    assert -4.5 < Hartree * back.known_fermi_level < -3.8 and valence(back) == {14: 4}


def test_two_codes_with_different_zeros_teach_one_model(reference_data):
    both = [read_source(reference_data / "deeph" / name)[0] for name in ("MoTe2", "MoTe2_other_zero")]
    recipe = {"features": FEATURES, "model": {"frame": "bond", "regulariser": 1e-12}, "target": "fock"}
    alone, metrics = (errors(training.train(data, **recipe), data) for data in (both[:1], both))
    assert metrics["mae_bands_mev"] < 1.2 * alone["mae_bands_mev"] < 100
    assert metrics["mae_zero_mev"] == pytest.approx(13090 / 2, rel=0.02)


def swap(atoms):
    atoms.positions[[5, 7]] = atoms.positions[[7, 5]]


def wrap(atoms):
    atoms.positions[7] += atoms.cell[1]


@pytest.mark.parametrize("change", [swap, wrap])
def test_every_atom_is_checked_against_the_blocks(change, tmp_path):
    atoms = skewed(0, (1, 1, 0)).repeat((4, 1, 1))
    if change is wrap:
        atoms.wrap()
    atoms.cell[0] *= 3
    atoms.positions[4:] += atoms.cell[0] / 3  # so that the last atoms are no neighbours of the first
    write_deeph(tmp_path / "deeph", [gaussian_crystal(atoms)])
    assert len(convert_source(tmp_path / "deeph", tmp_path / "whole.h5")) == 1
    change(atoms := ase.io.read(tmp_path / "deeph/0/POSCAR"))
    ase.io.write(tmp_path / "deeph/0/POSCAR", atoms)
    with pytest.raises(InputError, match=r"deeph/0: its overlap does not fit its positions.* atom [57] \(C"):
        convert_source(tmp_path / "deeph", tmp_path / "out.h5")
