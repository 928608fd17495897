import pickle
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from pyscf import gto
from torch.utils.data import DataLoader

from ncenter_torch.chemistry import Theory
from ncenter_torch.chemistry.state import charge_of, field_of
from ncenter_torch.data import read, read_structures, write
from ncenter_torch.data.storage import writing
from ncenter_torch.errors import InputError
from ncenter_torch.orbitals import Basis


@pytest.mark.parametrize("buffer", [100, 1_000_000])
def test_round_trip(entries, tmp_path, monkeypatch, buffer):
    monkeypatch.setattr(writing, "_BUFFER", buffer)
    write(tmp_path / "set.h5", iter(entries))
    for ours, given in zip(read(tmp_path / "set.h5"), entries, strict=True):
        np.testing.assert_array_equal(ours.matrix, given.matrix)
        np.testing.assert_array_equal(field_of(ours.atoms), field_of(given.atoms))
        assert (ours.atoms, charge_of(ours.atoms), ours.energy) == (
            given.atoms,
            charge_of(given.atoms),
            given.energy,
        )
        assert (ours.basis, ours.theory, ours.target) == (given.basis, given.theory, given.target)


def test_a_saph_has_the_size_of_the_minimal_basis(entries, tmp_path):
    write(tmp_path / "saph.h5", [replace(entries[1], stored=np.eye(6), target="saph")])
    np.testing.assert_array_equal(read(tmp_path / "saph.h5")[0].matrix, np.eye(6))


def test_views_remember_positions_in_the_file(entries, dataset_path):
    view = read(dataset_path)[1:].subset(np.array([3, 0, -2]))
    assert view.structures() == [entries[n].atoms for n in (4, 1, 3)]
    assert view.name(-1) == f"structure 3 of {dataset_path}"
    np.testing.assert_array_equal(view[-1].matrix, entries[3].matrix)
    with pytest.raises(IndexError, match="no entry 3"):
        view[3]
    assert read_structures(dataset_path) == [entry.atoms for entry in entries]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_an_open_dataset_survives_pickles_and_forks(entries, dataset_path):
    dataset = read(dataset_path)
    dataset[0]
    loader = DataLoader(dataset, None, num_workers=1, collate_fn=lambda entry: entry, multiprocessing_context="fork")
    for copy in (pickle.loads(pickle.dumps(dataset)), list(loader)):
        np.testing.assert_array_equal(copy[4].matrix, entries[4].matrix)


def test_a_replaced_file_is_not_mixed_with_the_old_one(entries, dataset_path):
    dataset = read(dataset_path)
    with pytest.raises(InputError, match="exists already"):
        write(dataset_path, entries)
    write(dataset_path, entries[::-1], overwrite=True)
    with pytest.raises(InputError, match="replaced"):
        dataset[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"theory": Theory(method="pbe")}, "one level of theory"),
        ({"target": "lowdin"}, "one target"),
        ({"stored": np.eye(9)}, "gives it 10 orbitals"),
        ({"stored": np.full((10, 10), np.nan)}, "NaN"),
        ({"stored": np.tri(10)}, "not symmetric"),
        ({"basis": Basis({1: (0, 1, 0)})}, "basis for H differs"),
    ],
)
def test_a_bad_entry_leaves_no_file(entries, tmp_path, change, message):
    with pytest.raises(InputError, match=f"structure 1 for .*{message}"):
        write(tmp_path / "set.h5", [entries[0], replace(entries[0], **change)])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file.attrs.create("version", 3), "newer format version 3"),
        (lambda file: file.attrs.pop("format"), "not an ncenter dataset"),
        (lambda file: file.attrs.create("theory", "{"), "damaged"),
        (lambda file: file.pop("atoms"), "damaged"),
        (lambda file: file["matrix/values"].resize((7,)), "do not fit"),
        (lambda file: file["structures/n_atoms"].resize((10**12,)), "claims"),
        (lambda file: file["matrix/values"].__setitem__(60, np.nan), "structure 1 .*NaN"),
        (lambda file: file["atoms/positions"].__setitem__(2, np.nan), "structure 1 .*NaN"),
    ],
)
def test_altered_files(dataset_path, change, message):
    with h5py.File(dataset_path, "r+") as file:
        change(file)
    with pytest.raises(InputError, match=message):
        list(read(dataset_path))


def test_truncation_and_flipped_bytes_are_never_misread(entries, dataset_path, tmp_path):
    whole, refused = dataset_path.read_bytes(), 0
    for position in range(0, len(whole), len(whole) // 40):
        cut, flipped = tmp_path / f"cut{position}.h5", tmp_path / f"flipped{position}.h5"
        cut.write_bytes(whole[:position])
        with pytest.raises(InputError, match=cut.name):
            read(cut)
        flipped.write_bytes(whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :])
        try:
            for ours, given in zip(read(flipped), entries, strict=True):
                assert ours.atoms == given.atoms and np.array_equal(ours.matrix, given.matrix)
        except InputError:
            refused += 1
    assert refused > 20


def test_version_1_stays_readable():
    dataset = read(Path(__file__).parents[2] / "fixtures" / "dataset_v1.h5")
    assert [str(atoms.symbols) for atoms in dataset.structures()] == ["OH2", "OH"]
    assert dataset.theory == Theory("sto-3g")
    assert dataset[1].atoms.info["charge"] == -1
    assert dataset[1].atoms.info["field"].tolist() == [0, 0, 0.01]
    water = dataset[0]
    solver = gto.M(atom=list(zip("OHH", water.atoms.positions, strict=True)), verbose=0).RHF().run(conv_tol=1e-12)
    np.testing.assert_allclose(water.fock, solver.get_fock(), atol=1e-6)
    assert water.energy == pytest.approx(solver.e_tot, abs=1e-9)


def test_open_shells_and_stored_overlaps_among_other_entries(entries, tmp_path):
    entries = [replace(entry, theory=Theory("custom"), known_overlap=entry.matrix**2) for entry in entries]
    entries[1].atoms.info["spin"] = 2
    entries[1] = replace(entries[1], stored=np.stack([entries[1].matrix, -entries[1].matrix]))
    write(tmp_path / "set.h5", entries)
    for ours, given in zip(read(tmp_path / "set.h5"), entries, strict=True):
        np.testing.assert_array_equal(ours.matrix, given.matrix)
        np.testing.assert_array_equal(ours.overlap, given.known_overlap)
    with pytest.raises(InputError, match=r"structure 1 .*all structures have a known overlap or none"):
        write(tmp_path / "other.h5", [entries[0], replace(entries[2], known_overlap=None)])


def test_version_2_stays_readable():
    """Its crystal is a chain of s orbitals with opposite levels for the two spins, and a hopping of -0.1."""
    (chain,) = read(Path(__file__).parents[2] / "fixtures" / "dataset_v2.h5")
    assert (chain.overlap_threshold, chain.atoms.get_initial_magnetic_moments().tolist()) == (1e-4, [1.0])
    assert chain.basis.n_electrons([3]) == 1 and chain.is_crystal
    np.testing.assert_allclose(chain.bands([[0.5, 0, 0]]).ravel(), [-0.1, 0.5], atol=1e-12)
