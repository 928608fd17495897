import gzip
import warnings
from itertools import combinations

import ase.db
import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.singlepoint import SinglePointCalculator
from ase.units import Bohr
from rdkit import Chem
from rdkit.Chem import rdDepictor, rdDistGeom

from ncenter_torch.chemistry.checks import check_structure
from ncenter_torch.data import read_structures
from ncenter_torch.data.samplers import sample_thermal
from ncenter_torch.data.structures.smiles import from_smiles
from ncenter_torch.data.structures.writing import write_structures
from ncenter_torch.errors import InputError
from ncenter_torch.orbitals import Basis

WATER = molecule("H2O")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def read(name, text):
        (tmp_path / name).write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
        return read_structures(tmp_path / name)

    return read


def summary(structures):
    return [(a.get_chemical_formula(), a.info.get("charge", 0), a.info.get("spin", 0)) for a in structures]


def embedded(smiles):
    mol = Chem.AddHs(Chem.MolFromSmiles(smiles))
    rdDistGeom.EmbedMolecule(mol, randomSeed=0)
    return mol


def sdf(smiles, **properties):
    return Chem.MolToMolBlock(embedded(smiles)) + "".join(f"> <{k}>\n{v}\n\n" for k, v in properties.items()) + "$$$$\n"


@pytest.mark.parametrize("name", ["a.sdf", "a.SDF", "a.sdf.gz"])
def test_an_sdf_gives_every_molecule_with_its_state(read, name):
    text = sdf("CCO ethanol") + sdf("[O-]C([O-])=O") + sdf("[CH3]") + sdf("O=O", MULTIPLICITY=3) + sdf("[2H]O[2H]")
    structures = read(name, text.replace("\n", "\r\n"))
    assert summary(structures) == [("C2H6O", 0, 0), ("CO3", -2, 0), ("CH3", 0, 1), ("O2", 0, 2), ("H2O", 0, 0)]
    assert structures[0].info["name"] == "ethanol"
    np.testing.assert_allclose(structures[0].positions, embedded("CCO").GetConformer().GetPositions(), atol=1e-4)


def test_kinds_of_mol_files(read):
    assert summary(read("a.mol", Chem.MolToV3KMolBlock(embedded("[NH4+]")))) == [("H4N", 1, 0)]
    assert summary(read("a.mol", sdf("O").lstrip("\n"))) == [("H2O", 0, 0)]
    triplet = sdf("[CH2]")
    singlet = triplet.replace("RAD  1   1   3", "RAD  1   1   1")
    assert summary(read("a.sdf", triplet + singlet)) == [("CH2", 0, 2), ("CH2", 0, 0)]
    all_single = sdf("C=C").replace("  1  2  2  0", "  1  2  1  0")
    assert summary(read("a.sdf", all_single)) == [("C2H4", 0, 0)]
    loose = "\n\n\n  2  1\n0 0 0 H\n0 0 0.74 H\n1 2 1\nM  END\n"
    assert summary(read("a.sdf", loose)) == [("H2", 0, 0)]


def test_refused_mol_files(read):
    flat = Chem.AddHs(Chem.MolFromSmiles("O"))
    rdDepictor.Compute2DCoords(flat)
    for text, message in [
        (Chem.MolToMolBlock(Chem.RemoveHs(embedded("CO"))), "hydrogens are missing: its bonds imply 4"),
        (Chem.MolToMolBlock(flat), "2D drawing"),
        (sdf("[OH-]", charge=1), "contradict each other"),
        (sdf("O")[:-30], "truncated"),
    ]:
        with pytest.raises(InputError, match=f"structure 1 of .*a.sdf: .*{message}"):
            read("a.sdf", sdf("N") + text)


def pdb(atoms, names, elements=None, residue="UNL", locations=None):
    rows = zip(names, atoms.positions, elements or [""] * len(atoms), locations or " " * len(atoms), strict=True)
    return "".join(
        f"HETATM{n:5d} {name:4}{place}{residue} A   1    {x:8.3f}{y:8.3f}{z:8.3f}{'':22}{element}".rstrip() + "\n"
        for n, (name, (x, y, z), element, place) in enumerate(rows, start=1)
    )


def test_pdb_models_names_charges_and_locations(read):
    no_cell = "CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1           1\n"
    methane = pdb(molecule("CH4"), ["CA", "HG11", "1HB", "HE2", "HO"])
    hydroxide = pdb(molecule("OH"), ["O", "H"], [" O1-", " H"])
    disordered = pdb(WATER + WATER[2:], ["OW", "HW1", "HW2", "HW2"], locations="  AB")
    models = "".join(f"MODEL\n{atoms}ENDMDL\n" for atoms in (methane, hydroxide, disordered))
    structures = read("a.pdb", no_cell + models + "END\n")
    assert summary(structures) == [("CH4", 0, 0), ("HO", -1, 0), ("H2O", 0, 0)]
    np.testing.assert_allclose(structures[2].positions, WATER.positions, atol=1e-3)
    with pytest.raises(InputError, match="hydrogens are missing"):
        read("a.pdb", pdb(WATER[:1], ["O"], residue="HOH"))


def test_a_pdb_crystal_must_be_whole(read, tmp_path):
    ase.io.write(tmp_path / "a.pdb", silicon := bulk("Si"))
    (crystal,) = read_structures(tmp_path / "a.pdb")
    assert crystal.get_distance(0, 1, mic=True) == pytest.approx(silicon.get_distance(0, 1), abs=2e-3)
    with pytest.raises(InputError, match="asymmetric unit"):
        read("b.pdb", (tmp_path / "a.pdb").read_text().replace("P 1", "P 21"))


def mol2(atoms, types, charges):
    """All atoms are bonded to the first."""
    rows = zip(atoms.positions, types.split(), charges, strict=True)
    lines = [f"{n} A{n} {x} {y} {z} {kind} 1 UNL {q}" for n, ((x, y, z), kind, q) in enumerate(rows, start=1)]
    bonds = [f"{n} 1 {n + 1} 1" for n in range(1, len(atoms))]
    head = ["@<TRIPOS>MOLECULE", "mine", f"{len(atoms)} {len(bonds)}", "SMALL", "USER_CHARGES", ""]
    return "\n".join([*head, "@<TRIPOS>ATOM", *lines, "@<TRIPOS>BOND", *bonds, ""])


def test_mol2(read):
    text = mol2(WATER, "O.3 H H", [-0.8, 0.4, 0.4]) + mol2(molecule("OH"), "O.3 H", [-1.2, 0.2])
    text += mol2(molecule("CH4"), "c3 hc hc hc hc", [-0.4, 0.1, 0.1, 0.1, 0.1])
    text += mol2(Atoms("NH4", molecule("CH4").positions), "N.4 H H H H", [0] * 5)
    assert summary(read("a.mol2", text)) == [("H2O", 0, 0), ("HO", -1, 0), ("CH4", 0, 0), ("H4N", 1, 0)]
    with pytest.raises(InputError, match="hydrogens are missing"):
        read("a.mol2", mol2(Atoms("CO", [[0, 0, 0], [0, 0, 1.43]]), "C.3 O.3", [0, 0]))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.gjf", "# hf/sto-3g\n\ntitle\n\n2 3\nO 0. 0. 0.\nO 0. 0. 1.2\n\n"),
        ("a.gjf.gz", "%mem=1GB\r\n# hf/sto-3g\r\n\r\n1 1\r\n\r\n2,3\r\nO 0. 0. 0.\r\nO 0. 0. 1.2\r\n\r\n"),
        ("coord", "$coord\n0 0 0 o\n0 0 2.3 o\n$eht charge=2 unpaired=2\n$end\n"),
        ("a.nwi", "charge 2\n\ngeometry units angstrom\n  O 0 0 0\n  O 0 0 1.2\nend\n\ndft\n  mult 3\nend\n"),
    ],
)
def test_the_inputs_of_other_programs(read, name, text):
    assert summary(read(name, text)) == [("O2", 2, 2)]


def test_a_gromacs_file_has_atom_names(read):
    text = (
        "salt\n2\n    1ION     NA    1   0.000   0.000   0.000\n    1ION     CL    2   0.000   0.000   0.236\n3 3 3\n"
    )
    assert summary(read("a.gro", text)) == [("ClNa", 0, 0)]


@pytest.mark.parametrize("name", ["a.db", "a.json"])
def test_ase_databases(tmp_path, name):
    dioxygen = Atoms("O2", [[0, 0, 0], [0, 0, 1.2]])
    with ase.db.connect(tmp_path / name) as database:
        database.write(dioxygen, total_charge=-2, name="peroxide")
        database.write(dioxygen, data={"multiplicity": 3})
        dioxygen.calc = SinglePointCalculator(dioxygen, charges=[-0.5, -0.5], magmom=1.0)
        database.write(dioxygen)
    structures = read_structures(tmp_path / name)
    assert summary(structures) == [("O2", -2, 0), ("O2", 0, 2), ("O2", -1, 1)]
    assert structures[0].info == {"name": "peroxide", "charge": -2}


@pytest.mark.parametrize(("numbers", "positions"), [("z", "R"), ("nuclear_charges", "coords")])
def test_md17(tmp_path, numbers, positions):
    frames = np.array([WATER.positions, 1.1 * WATER.positions])
    np.savez(tmp_path / "a.npz", **{numbers: WATER.numbers.astype("u1"), positions: frames}, E=[0, 1], charge=[0, 2])
    structures = read_structures(tmp_path / "a.npz")
    assert summary(structures) == [("H2O", 0, 0), ("H2O", 2, 0)]
    np.testing.assert_array_equal([atoms.positions for atoms in structures], frames)
    np.savez(tmp_path / "a.npz", frames)
    with pytest.raises(InputError, match="but has arr_0"):
        read_structures(tmp_path / "a.npz")


def test_folders_and_globs(tmp_path):
    ase.io.write(tmp_path / "m10.xyz.gz", [WATER, WATER])
    (tmp_path / "m9.sdf").write_text(sdf("N"))
    for other in ("README.md", "._m9.sdf"):
        (tmp_path / other).write_text("no molecule")
    assert [atoms.info["name"] for atoms in read_structures(tmp_path)] == ["m9", "m10", "m10"]
    assert summary(read_structures(tmp_path / "**" / "*.sdf")) == [("H3N", 0, 0)]
    with pytest.raises(InputError, match="matches no file"):
        read_structures(tmp_path / "*.pdb")
    (tmp_path / "m[1].xyz").write_text("1\n\nH 0 0 0")
    for path in (tmp_path, tmp_path / "m[1].xyz"):
        with pytest.raises(InputError, match=r"structure 0 of .*m\[1\].xyz"):
            read_structures(path)


def test_smiles(read):
    with pytest.warns(UserWarning, match=r"\[O\]\[O\].*rough"):
        structures = read("a.smi", "SMILES Name\nCCO\tethyl alcohol\n\n# ions\nCC(=O)[O-]\n[O][O]\n[C]\nC#N\n")
    assert summary(structures) == [("C2H6O", 0, 0), ("C2H3O2", -1, 0), ("O2", 0, 2), ("C", 0, 2), ("CHN", 0, 0)]
    assert [atoms.info["name"] for atoms in structures[:2]] == ["ethyl alcohol", "CC(=O)[O-]"]
    assert structures[0] == from_smiles("CCO")
    np.testing.assert_allclose(structures[0].get_distances(1, [0, 2]), [1.512, 1.431], atol=0.02)  # experiment
    assert abs(from_smiles("C/C=C/C").get_dihedral(0, 1, 2, 3) - 180) < 5


@pytest.mark.parametrize(
    ("smiles", "measured"),
    [
        ("N#N", [1.098]),
        ("O=C=O", [1.162] * 2),
        ("O=S=O", [1.431] * 2),
        ("N#[N+][O-]", [1.128, 1.184]),
        ("CN=C=S", [1.45, 1.19, 1.6]),
    ],
)
def test_multiple_bonds_that_mmff_takes_for_single_ones(smiles, measured):
    with pytest.warns(UserWarning, match="rough"):
        chain = from_smiles(smiles)
    np.testing.assert_allclose([chain.get_distance(i, i + 1) for i in range(len(measured))], measured, atol=0.08)


@pytest.mark.parametrize(
    "smiles", ["CC#N", "CC(N)=S", "CP(C)(C)=S", "C[N+](=O)[O-]", "CS(C)=O", "CN=[N+]=[N-]", "[Cl-]"]
)
def test_multiple_bonds_that_mmff_knows_give_no_warning(smiles):
    with warnings.catch_warnings(record=True, action="always") as caught:
        from_smiles(smiles)
    assert not caught


@pytest.mark.parametrize("smiles", ["O=[O+][O-]", "[O-]C([O-])=O", "Br", "CN=S=O", "CB(O)O"])
def test_what_mmff_was_not_made_for_is_marked(smiles):
    with pytest.warns(UserWarning, match="rough"):
        assert from_smiles(smiles).info["rough_geometry"]


@pytest.mark.parametrize("forms", [("C[N-][N+]#N", "CN=[N+]=[N-]"), ("[CH2-][N+]#N", "C=[N+]=[N-]")])
def test_resonance_forms_give_one_geometry(forms):
    other, usual = map(from_smiles, forms)
    np.testing.assert_allclose(other.get_all_distances(), usual.get_all_distances(), atol=1e-3)


def test_five_and_six_neighbours_keep_apart():
    for smiles, angles in ("FP(F)(F)(F)F", {90, 120, 180}), ("F[P-](F)(F)(F)(F)F", {90, 180}):
        with pytest.warns(UserWarning, match="rough"):
            atoms = from_smiles(smiles)
        assert {round(atoms.get_angle(i, 1, j), -1) for i, j in combinations([0, *range(2, len(atoms))], 2)} == angles
    with pytest.warns(UserWarning, match="rough"):
        assert from_smiles("FS(F)(F)(F)(F)F").get_distances(0, range(2, 7)).min() > 1.9


@pytest.mark.parametrize(
    ("smiles", "message"),
    [("C(C", "not valid"), ("C(C)(C)(C)(C)C", "valence"), ("[Na+].[Cl-]", "several molecules"), ("*C", "wildcard")],
)
def test_refused_smiles(read, smiles, message):
    with pytest.raises(InputError, match=f"structure 1 of .*line 2: .*{message}"):
        read("a.smi", f"O\n{smiles}\n")


def test_a_file_in_bohr_gives_one_warning(tmp_path):
    ase.io.write(tmp_path / "a.xyz", [Atoms("OH2", WATER.positions / Bohr)] * 3)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for atoms in read_structures(tmp_path / "a.xyz"):
            check_structure(atoms, Basis({1: (0,), 8: (0, 0, 1)}))
    (warning,) = caught
    assert "a.xyz, and 2 more: its positions look like Bohr" in str(warning.message)


@pytest.mark.parametrize("name", ["a.xyz", "a.xyz.gz", "a.traj", "a.db", "a.json"])
def test_what_is_written_keeps_its_state(tmp_path, name):
    cation = Atoms(WATER, info={"total_charge": 1, "mult": 2, "field": [0, 0, 0.01]})
    write_structures(tmp_path / name, sample_thermal(molecule("O2"), 1) + sample_thermal(cation, 1))
    structures = read_structures(tmp_path / name)
    assert summary(structures) == [("O2", 0, 2), ("H2O", 1, 1)]
    assert list(structures[1].info["field"]) == [0, 0, 0.01]


@pytest.mark.parametrize("name", ["a.pdb", "a.cif"])
def test_a_format_that_would_lose_the_state_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="cannot keep the charge"):
        write_structures(tmp_path / name, sample_thermal(molecule("O2"), 1))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("center", "n_oxygens", "charge"),
    [("S.o2", 4, -2), ("S.3", 4, -2), ("S.3", 3, -2), ("C.2", 3, -2), ("P.3", 4, -3), ("N.pl3", 3, -1), ("Cl", 4, -1)],
)
def test_oxoanions_in_mol2_get_their_charges(read, center, n_oxygens, charge):
    corners = [(1, 1, 1), (-1, -1, 1), (-1, 1, -1), (1, -1, -1)][:n_oxygens]
    lines = ["@<TRIPOS>MOLECULE", "ion", f"{n_oxygens + 1} {n_oxygens}", "SMALL", "NO_CHARGES", "", "@<TRIPOS>ATOM"]
    lines += [f"1 A 0 0 0 {center}"]
    lines += [f"{n} O {0.83 * x} {0.83 * y} {0.83 * z} O.co2" for n, (x, y, z) in enumerate(corners, 2)]
    lines += ["@<TRIPOS>BOND", *(f"{n} 1 {n + 1} ar" for n in range(1, n_oxygens + 1))]
    assert summary(read("ion.mol2", "\n".join(lines)))[0][1:] == (charge, 0)


METHYLENE = "3\n{}\nC 0 0 0\nH 0 .99 .43\nH 0 -.99 .43\n"


@pytest.mark.parametrize(
    "comment",
    ['{"charge": 2, "multiplicity": 3}', "{'spin':2,'charge':2}", "Charge(e)=2 2S+1=3", "chg=2 mul=3", "charge=2 2S=2"],
)
def test_further_spellings_of_the_state(read, comment):
    assert summary(read("a.xyz", METHYLENE.format(comment))) == [("CH2", 2, 2)]


@pytest.mark.parametrize("comment", ["q=2", "S=1", "magmom=2", "-2 1 dianion"])
def test_what_may_be_a_state_is_not_dropped_silently(read, comment):
    with pytest.warns(UserWarning, match="is ignored"):
        assert summary(read("a.xyz", METHYLENE.format(comment))) == [("CH2", 0, 0)]


def test_xtbs_charge_file_is_not_dropped_silently(read, tmp_path):
    (tmp_path / ".CHRG").write_text("2\n")
    with pytest.warns(UserWarning, match="CHRG is ignored"):
        read("a.xyz", METHYLENE.format(""))
    assert summary(read("a.xyz", METHYLENE.format("charge=2"))) == [("CH2", 2, 0)]


def test_physnets_total_charges(tmp_path):
    np.savez(tmp_path / "a.npz", Z=WATER.numbers, R=[WATER.positions] * 2, Q=[0.0, 2.0])
    assert summary(read_structures(tmp_path / "a.npz")) == [("H2O", 0, 0), ("H2O", 2, 0)]
