import json
import shutil
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import graphene
from crystals import KPOINTS, gaussian_crystal, skewed
from helpers import rows_of

import ncenter_torch as nct
from ncenter_torch.data.formats.export import write_deeph
from ncenter_torch.data.kpaths import standard_path
from ncenter_torch.data.samplers.crystals import sample_graphene, sample_silicon, twisted_bilayer


def test_the_bands_of_a_folder_follow_its_k_path(ncenter, reference_data):
    ncenter("bands", f"structures={reference_data}/deeph/MoTe2_other_zero", "output=mote2.csv", "weights=true")
    rows = rows_of("mote2.csv")
    assert len(rows) == 57 * (50 + 29 + 59) and Path("mote2.png").read_bytes().startswith(b"\x89PNG")
    top, bottom = (row for row in rows if row["k"] == "78" and row["band"] in ("22", "23"))
    assert float(top["k1"]) == pytest.approx(1 / 3) and float(top["weight_Mo_d"]) > 0.7
    assert float(bottom["energy_ev"]) - float(top["energy_ev"]) == pytest.approx(1.04, abs=0.01)
    assert float(top["from_fermi_level_ev"]) < 0 < float(bottom["from_fermi_level_ev"])


def test_a_model_predicts_from_a_poscar_and_an_overlap(ncenter):
    write_deeph("folders", [gaussian_crystal(skewed(seed)) for seed in range(6)])
    ncenter("train", "data.path=folders", "data.split=ordered", "output_dir=run")
    assert "differ from the reference by" in ncenter(
        "bands", "model=run", "structures=folders", "index=5", "output=a.npz"
    )
    with np.load("a.npz") as file:
        np.testing.assert_allclose(file["energies"], file["reference"], atol=0.05)

    for name in ("hamiltonian.h5", "info.json"):
        Path("folders/5", name).unlink()
    ncenter("predict", "model=run", "structures=folders/5", "output=new.h5")
    (predicted,), reference = nct.read("new.h5"), gaussian_crystal(skewed(5))
    assert (
        abs(predicted.sparse_overlap.to_scipy(KPOINTS[0]) - reference.sparse_overlap.to_scipy(KPOINTS[0])).max() < 1e-12
    )
    assert predicted.overlap_threshold == nct.load("run/model.safetensors").overlap_threshold

    ncenter("bands", "model=run", "structures=folders/5", "output=b.npz", "vectors=true", "n_bands=4", "n_points=9")
    with np.load("b.npz") as file:
        kpoint, vectors, levels = file["kpoints"][3], file["vectors"][3], file["energies"][3]
    overlap = reference.sparse_overlap.to_scipy(kpoint)
    np.testing.assert_allclose(predicted.sparse.to_scipy(kpoint) @ vectors, overlap @ vectors * levels, atol=1e-9)
    assert "has no Hamiltonian" in ncenter.fails("bands", "structures=folders/5", "output=c.csv")
    assert "typo does not exist" in ncenter.fails("bands", "structures=typo", "output=c.csv")
    assert "special points" in ncenter.fails("bands", "structures=new.h5", "kpath=GQ9", "output=c.csv")
    assert "index is 3" in ncenter.fails("bands", "structures=new.h5", "index=3", "output=c.csv")
    Path("K_PATH").write_text("10 0 0 0 0.5 0\n")
    assert "line 1 of K_PATH" in ncenter.fails("bands", "structures=new.h5", "kpath=K_PATH", "output=c.csv")


def test_a_poscar_needs_no_level_of_theory_and_moments_give_two_sets_of_bands(ncenter):
    chain = Atoms("H2", [[0, 0, 0], [2.6, 0, 0]], cell=[5.2, 12, 12], pbc=True, magmoms=[1, 1])
    ase.io.write("POSCAR", chain)
    ncenter("train", "data.path=POSCAR", "data.grid_level=0", "output_dir=run")
    assert nct.load("run/model.safetensors").theory.basis == "gth-szv"
    ase.io.write("chain.xyz", chain)
    ncenter("label", "structures=chain.xyz", "basis=gth-szv", "method=pbe", "grid_level=0", "output=chain.h5")
    ncenter("bands", "structures=chain.h5", "output=chain.csv", "n_points=5")
    up, down = (
        [float(row["from_fermi_level_ev"]) for row in rows_of("chain.csv") if row["spin"] == s] for s in ("up", "down")
    )
    assert len(up) == len(down) == 10 and max(up) < 0 < min(down)


def test_a_strained_cell_keeps_the_special_points_of_the_ideal_one():
    atoms = graphene(vacuum=5)
    atoms.set_cell(atoms.cell @ np.diag([1.02, 0.99, 1]), scale_atoms=True)
    path = standard_path(atoms, 31, "G-M-K,GM")
    assert path.names == list("GMKGM") and (np.diff(path.distances) == 0).sum() == 1
    assert np.abs(path.kpoints - [1 / 3, 1 / 3, 0]).sum(axis=1).min() < 1e-9


def test_the_names_of_all_sampled_cells_are_those_of_their_ideal_lattice():
    for atoms in sample_silicon(20)[::2]:
        points = standard_path(atoms, 9, "LGX").named()
        lengths = [5.43 * np.linalg.norm(points[name] @ atoms.cell.reciprocal()) for name in "LX"]
        assert lengths == pytest.approx([3**0.5 / 2, 1], rel=0.04)
    for atoms in sample_graphene(24):
        points, side = standard_path(atoms, 9, "GMKG").named(), atoms.cell.lengths()[:2].mean()
        lengths = [side * np.linalg.norm(points[name] @ atoms.cell.reciprocal()) for name in "MK"]
        assert lengths == pytest.approx([3**-0.5, 2 / 3], rel=0.04)


def test_an_exported_threshold_is_kept_and_warned_of(ncenter, caplog):
    crystal = gaussian_crystal(skewed(0))
    write_deeph("safe", [replace(crystal, overlap_threshold=1e-6)])
    assert not caplog.text
    write_deeph("ghostly", [replace(crystal, overlap_threshold=0.9)])
    assert "ghost bands" in caplog.text
    ncenter("convert", "source=ghostly", "output=back.h5")
    assert nct.read("back.h5")[0].overlap_threshold == 0.9


def test_a_model_that_does_not_know_its_electrons_takes_a_valence(ncenter, reference_data):
    shutil.copytree(reference_data / "deeph/Si", "Si", copy_function=shutil.copyfile)
    info = json.loads(Path("Si/info.json").read_text())
    Path("Si/info.json").write_text(json.dumps(info | {"fermi_energy_eV": 0, "occupation": 0}))
    small = "features.pair_nu=0", "features.nu=1", "features.density.l_max=2", "features.density.n_max=3"
    ncenter("train", "data.path=Si", "+experiment=crystal", *small, "output_dir=run")
    words = "bands", "model=run", "structures=Si/POSCAR", "n_points=3", "output=a.csv", "overwrite=true"
    assert "there is no Fermi level" in ncenter(*words)
    assert "The Fermi level is at" in ncenter(*words, "valence={Si:4}")


@pytest.mark.parametrize("m", [1, 3])
def test_both_layers_of_a_twisted_cell_are_perfect_graphene(m):
    atoms = twisted_bilayer(m)
    distances = np.sort(atoms.get_all_distances(mic=True), axis=1)
    assert len(atoms) == 4 * (3 * m * m + 3 * m + 1)
    np.testing.assert_allclose(distances[:, 1:4], 2.46 / 3**0.5)
    bonds = [
        atoms.get_distance(i, np.argsort(atoms.get_distances(i, range(len(atoms)), mic=True))[1], True, True)
        for i in (0, -1)
    ]
    twist = np.degrees(np.arctan2(*bonds[0][:2]) - np.arctan2(*bonds[1][:2])) % 60
    assert min(twist, 60 - twist) == pytest.approx({1: 21.787, 3: 9.430}[m], abs=1e-3)
