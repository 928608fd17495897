import re
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import molecule
from ase.io.cube import read_cube_data
from ase.units import Debye, Hartree
from helpers import distorted, rows_of
from pyscf.tools import molden
from rdkit import Chem
from rdkit.Chem import rdDistGeom

import ncenter_torch as nct
from ncenter_torch.data.structures.smiles import from_smiles


def test_one_molecule_is_printed_with_its_errors(ncenter, model):
    text, expected = ncenter("predict", f"model={model}", "smiles=O"), nct.load(model).predict(from_smiles("O"))
    for name, value, error in (
        ("HOMO", Hartree * expected.homo, Hartree * expected.level_errors[4]),
        (r"LUMO\+1", Hartree * expected.orbital_energies[6], Hartree * expected.level_errors[6]),
        ("Gap", Hartree * expected.gap, Hartree * np.hypot(*expected.level_errors[4:6])),
        ("Dipole", np.linalg.norm(expected.dipole) / Debye, expected.dipole_error / Debye),
        ("0 O", expected.mulliken_charges[0], expected.charge_errors[0]),
    ):
        shown = re.search(rf"{name} +(\S+) +± (\S+)", text).groups()
        assert list(map(float, shown)) == pytest.approx([value, error], abs=1e-3)
    assert not list(Path().iterdir())


def test_one_molecule_that_is_refused_is_an_error(ncenter, model):
    assert "it contains C" in ncenter.fails("predict", f"model={model}", "smiles=C")


def test_a_refused_smiles_costs_only_its_own_row(ncenter, model):
    Path("many.smi").write_text("C(( typo\nO first\nC methane\n[OH] radical\nO.O two\nO last\n")
    assert "6 structures to levels.csv, 4 of them refused" in ncenter(
        "predict", f"model={model}", "structures=many.smi", "output=levels.csv"
    )
    rows = rows_of("levels.csv")
    assert [row["name"] for row in rows] == ["typo", "first", "methane", "radical", "two", "last"]
    assert [bool(row["gap_ev"]) for row in rows] == [not row["refused"] for row in rows] == [0, 1, 0, 0, 0, 1]
    assert "not valid SMILES" in rows[0]["refused"] and "structure 2 of many.smi: it contains C" in rows[2]["refused"]
    assert ncenter.err.count("warning: structure") >= 4
    lines = ncenter("predict", f"model={model}", "structures=many.smi").splitlines()
    assert [line.split()[2] for line in lines if "first" in line or "methane" in line] == [
        f"{float(rows[1]['homo_ev']):.3f}",
        "refused",
    ]


def test_the_same_holds_in_other_files_and_in_a_folder(ncenter, model):
    water = Chem.AddHs(Chem.MolFromSmiles("O"))
    rdDistGeom.EmbedMolecule(water, randomSeed=1)
    Path("all").mkdir()
    Path("all/a.sdf").write_text("".join(Chem.MolToMolBlock(mol) + "$$$$\n" for mol in (Chem.RemoveHs(water), water)))
    coinciding = molecule("H2O")
    coinciding.positions[1] = coinciding.positions[2]
    ase.io.write("all/b.xyz", [coinciding, molecule("H2O")])
    Path("all/c.xyz").write_text("3\n\nO 0 0 0\n")
    ncenter("predict", f"model={model}", "structures=all", "output=levels.csv")
    causes = [row["refused"] for row in rows_of("levels.csv")]
    for cause, expected in zip(causes, ["hydrogens are missing", "^$", "coincide", "^$", "truncated"], strict=True):
        assert re.search(expected, cause)


def test_a_bad_frame_of_an_xyz_file_costs_only_its_own_row(ncenter, model):
    frame = "3\n{}\n{} 0 0 0\nH 0.96 0 0\nH -0.24 0.93 0\n".format
    Path("all").mkdir()
    Path("all/a.xyz").write_text(frame("typo", "Xx") + frame("", "O") + frame("charge=0.5", "O") + frame("", "O"))
    Path("all/b.smi").write_bytes(b"\xef\xbb\xbfO caf\xe9\nC((\n")
    ncenter("predict", f"model={model}", "structures=all", "output=levels.csv")
    causes = [row["refused"] for row in rows_of("levels.csv")]
    for cause, expected in zip(causes, ["a.xyz.*Xx", "^$", "charge", "^$", "^$", "b.smi: line 2"], strict=True):
        assert re.search(expected, cause)


def test_so_does_a_frame_that_ends_too_soon(ncenter, model):
    short = "3\n\nO 0 0 0\nH 0.96 0 0\n"
    Path("a.xyz").write_text(short + short + "H -0.24 0.93 0\n" + short)
    ncenter("predict", f"model={model}", "structures=a.xyz", "output=levels.csv")
    assert ["2 of 3 atoms" in row["refused"] for row in rows_of("levels.csv")] == [True, False, True]


def test_a_rough_geometry_from_smiles_is_a_doubt(ncenter):
    Path("two.smi").write_text("N#N\nO\n")
    ncenter("predict", "model=organic", "structures=two.smi", "output=levels.csv")
    assert ["rough" in row["doubt"] for row in rows_of("levels.csv")] == [True, False]


def test_a_doubtful_prediction_is_printed_as_such(ncenter, model):
    Path("far.xyz").write_text(far := "3\n\nO 0 0 0\nH 1.9 0 0\nH -0.96 0 0\n")
    text = ncenter("predict", f"model={model}", "structures=far.xyz")
    assert "Do not rely" in text and "Nine values" not in text
    Path("far.xyz").write_text(2 * far)
    assert ncenter("predict", f"model={model}", "structures=far.xyz").count("(doubtful)") == 2


def test_the_structures_are_not_replaced_by_their_matrices(ncenter, model):
    ase.io.write("a.xyz", molecule("H2O"))
    words = "predict", f"model={model}", "structures=a.xyz"
    assert "another name" in ncenter.fails(*words, "output=a.xyz", "overwrite=true")
    ncenter(*words, "output=b.xyz")
    assert "which is HDF5" in ncenter.err and len(ase.io.read("a.xyz")) == 3


def test_nothing_is_written_if_all_are_refused(ncenter, model):
    Path("many.smi").write_text("C\nN\n")
    assert "all 2 structures" in ncenter.fails("predict", f"model={model}", "structures=many.smi", "output=levels.csv")
    assert not Path("levels.csv").exists()


def test_each_molecule_gets_its_molden_file(ncenter, model, xyz):
    ase.io.write("two.xyz", structures := ase.io.read(xyz, ":2"))
    ncenter("predict", f"model={model}", "structures=two.xyz", "output=water.molden")
    expected = nct.load(model).predict(structures[1]).orbital_energies
    np.testing.assert_allclose(molden.load("water-1.molden")[1], expected, atol=1e-6)
    assert "water-0.molden" in ncenter.fails("predict", f"model={model}", "structures=two.xyz", "output=water.molden")


@pytest.mark.parametrize(("name", "level"), [(None, 4), ("HOMO-1", 3), ("lumo+1", 6), (2, 2), ("density", None)])
def test_a_cube_shows_the_orbital_that_is_named(ncenter, model, name, level):
    ncenter("predict", f"model={model}", "smiles=O", "output=ours.cube", *[f"orbital={name}"] * (name is not None))
    nct.load(model).predict(from_smiles("O")).write_cube("theirs.cube", level)
    np.testing.assert_allclose(*(abs(read_cube_data(file)[0]) for file in ("ours.cube", "theirs.cube")), atol=1e-8)


def test_the_cube_of_an_open_shell_counts_levels_over_both_spins(ncenter):
    ase.io.write("methyl.xyz", [distorted("CH3", seed) for seed in range(4)])
    settings = "data.basis=sto-3g", "data.n_test=0", "+experiment=integrals"
    ncenter("train", "data.path=methyl.xyz", "output_dir=run", *settings)
    prediction = nct.load("run/model.safetensors").predict(from_smiles("[CH3]"))
    for name, orbital in ("homo", (0, 4)), ("lumo", (1, 4)):  # the radical's own orbital, full and empty
        ncenter("predict", "model=run", "smiles=[CH3]", f"output={name}.cube", f"orbital={name}")
        prediction.write_cube("theirs.cube", orbital, overwrite=True)
        ours, theirs = (abs(read_cube_data(file)[0]) for file in (f"{name}.cube", "theirs.cube"))
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("output=a.cube orbital=lumo+2", "would be level 7"),
        ("output=a.cube orbital=sumo", "homo-1"),
        ("output=a.csv orbital=homo", "ends in .cube"),
        ("format=deeph", "needs output"),
    ],
)
def test_settings_that_make_no_sense_are_refused(ncenter, model, words, message):
    assert message in ncenter.fails("predict", f"model={model}", "smiles=O", *words.split())


def test_an_orbital_that_a_later_molecule_lacks_is_refused_before_the_first_file(ncenter, model):
    pair = molecule("H2O") + molecule("H2O")
    pair.positions[3:, 0] += 6
    ase.io.write("two.xyz", [pair, pair[:3]])
    message = ncenter.fails("predict", f"model={model}", "structures=two.xyz", "output=a.cube", "orbital=homo-5")
    assert "structure 1 of two.xyz: orbital=homo-5 would be level -1" in message and not list(Path().glob("*.cube"))


def test_the_shipped_model_prints_a_molecule_from_its_name_alone(ncenter):
    printed = ncenter("predict", "model=organic", "smiles=CC(=O)N")
    assert printed.startswith("C2H5NO, predicted at b3lyp/def2-svp")
    assert all(word in printed for word in ("HOMO", "LUMO", "Gap", "Dipole", "Mulliken charge", "±", "Nine values"))
    assert not ncenter.err
