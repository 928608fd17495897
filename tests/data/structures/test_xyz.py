import gzip

import ase.io
import numpy as np
import pytest
from ase import Atoms
from hypothesis import given, settings
from hypothesis import strategies as st

from ncenter_torch.data import read_structures
from ncenter_torch.errors import InputError

WATER = Atoms("OH2", [[0, 0, 0.001], [0.96, 0, 0], [-0.24, 0.93, 0]])
PLAIN = "3\nwater, in Å\nO 0 0 0.001\nH 0.96 0 0\nH -0.24 0.93 0\n"
EXTENDED = PLAIN.replace("water, in Å", 'Properties=species:S:1:pos:R:3 pbc="T T T"')


def read_text(folder, text, encoding="utf-8"):
    (folder / "mols.xyz").write_bytes(text.encode(encoding))
    return read_structures(folder / "mols.xyz")


@pytest.mark.parametrize("clean", [PLAIN, EXTENDED], ids=["plain", "extended"])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("\n", "\n\n"),
        ("\n", "  \n   "),
        (" ", "\t"),
        ("O ", "o "),
        ("O ", "8 "),
        ("\nH ", "\nH1 "),
        ("0.001", "1.0D-3"),
        ("0.001", "1.0*^-3"),
        ("0.001", "0.001 -0.8"),
        ("-0.24", "−0.24"),
        ("water, in Å", ""),
        ("water, in Å", 'the "spin of a charge'),
        ('pbc="T T T"', 'Lattice="0 0 0 0 0 0 0 0 0"'),
        ('pbc="T T T"', 'Lattice="50 0 0 0 50 0 0 0 50"'),
    ],
)
def test_untidy_files_read_as_clean_ones(tmp_path, clean, old, new):
    assert read_text(tmp_path, (clean * 2).replace(old, new).rstrip()) == [WATER, WATER]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding):
    assert read_text(tmp_path, PLAIN + "\n\n", encoding) == [WATER]


@pytest.mark.parametrize(
    "comment", ["charge = -1", "Charge=-1, multiplicity=1", "Properties=species:S:1:pos:R:3 charge=-1"]
)
def test_charge_and_field_come_from_the_comment(tmp_path, comment):
    (ion,) = read_text(tmp_path, f'2\n{comment} field="0 0 1e-2"\nO 0 0 0\nH 0 0 1')
    assert ion.info["charge"] == -1 and ion.info["field"].tolist() == [0, 0, 0.01]


def test_a_field_that_ase_wrote_from_a_list(tmp_path):
    ase.io.write(tmp_path / "a.xyz", Atoms(WATER, info={"field": [0, 0, 0.01]}))
    assert read_structures(tmp_path / "a.xyz")[0].info["field"].tolist() == [0, 0, 0.01]


def test_qm9_footers_are_skipped(tmp_path):
    text = PLAIN.replace("water, in Å", "gdb 3\t799.5") + "1671.4\t3803.6\nO\tO\nInChI=1S/H2O\tInChI=1S/H2O\n"
    assert read_text(tmp_path, text * 2) == [WATER, WATER]


@pytest.mark.parametrize("name", ["a@b.traj", "a.db", "a.json", "a.pdb", "a.xyz.gz"])
def test_other_formats(tmp_path, name):
    ase.io.write(tmp_path / name.replace("@", ""), [WATER, WATER])
    structures = read_structures((tmp_path / name.replace("@", "")).rename(tmp_path / name))
    np.testing.assert_allclose([atoms.positions for atoms in structures], [WATER.positions] * 2)


def test_other_formats_are_decoded_too(tmp_path):
    ase.io.write(tmp_path / "a.pdb", WATER)
    (tmp_path / "b.pdb").write_text((tmp_path / "a.pdb").read_text(), encoding="utf-16")
    np.testing.assert_allclose(read_structures(tmp_path / "b.pdb")[0].positions, WATER.positions)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("\n\n", "no structures"),
        (PLAIN + PLAIN[:-15], "structure 1 of .*truncated.* 2 of 3 atoms"),
        (PLAIN.replace("3\n", "4\n", 1) + PLAIN, "structure 0 of .*truncated.* 3 of 4 atoms"),
        (PLAIN + PLAIN[:-4].replace("-0.24 0.", "-0"), "structure 1 of .*line 10"),
        (PLAIN.replace("3\n", "2\n", 1), "line 5 should give the number of atoms"),
        (PLAIN.replace("O ", "Qq "), "line 3"),
        (EXTENDED.replace("0.96", "0,96"), "line 4"),
        (PLAIN + PLAIN.replace("0.96", "nan"), "structure 1 of .*NaN"),
        (PLAIN.replace("water", "multiplicity=2"), "spin 1"),
        (PLAIN.replace("water", "charge=one"), "whole number"),
    ],
)
def test_errors_name_the_place(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_text(tmp_path, text)


def test_unreadable_files(tmp_path):
    (tmp_path / "cut.xyz.gz").write_bytes(gzip.compress(PLAIN.encode())[:30])
    (tmp_path / "notes.foo").write_text("hello")
    (tmp_path / "empty").mkdir()
    for name, message in [
        ("no.xyz", "not exist"),
        ("empty", "folder with no structure files"),
        ("cut.xyz.gz", "truncated"),
        ("notes.foo", "kind"),
    ]:
        with pytest.raises(InputError, match=message):
            read_structures(tmp_path / name)


@settings(max_examples=60)
@given(st.integers(0, len(EXTENDED)), st.text('0123456789 \n"=:-.eHO', max_size=4))
def test_a_typo_gives_a_whole_molecule_or_an_input_error(tmp_path_factory, position, typo):
    try:
        structures = read_text(tmp_path_factory.getbasetemp(), EXTENDED[:position] + typo + EXTENDED[position + 1 :])
    except InputError as error:
        assert "mols.xyz" in str(error)
    else:
        assert [len(atoms) for atoms in structures] == [3]


DIOXYGEN = "2\n{}\nO 0 0 0\nO 0 0 1.21\n"


@pytest.mark.parametrize("start", ["", "Properties=species:S:1:pos:R:3 "])
@pytest.mark.parametrize(
    ("comment", "charge", "spin"),
    [
        ("charge=0 mult=3", 0, 2),
        ("total_charge=-2 total_spin=1", -2, 0),
        ("Charge = -1 Multiplicity = 2", -1, 1),
        ("charge: 1, spin multiplicity: 4", 1, 3),
        ("charge -2", -2, 0),
        ("chrg=0 uhf=2", 0, 2),
        ("spin=3", 0, 2),
        ("spin=2 multiplicity=triplet", 0, 2),
        ("net_charge=-2.0 UHF=-147.6 force field = MMFF94", -2, 0),
    ],
)
def test_spellings_of_the_state(tmp_path, start, comment, charge, spin):
    (atoms,) = read_text(tmp_path, DIOXYGEN.format(start + comment))
    assert (atoms.info.get("charge", 0), atoms.info.get("spin", 0)) == (charge, spin)
    assert not atoms.info.keys() & {"field", "mult", "total_charge"}


@pytest.mark.parametrize("comment", ["charge=0 total_charge=-2", "spin=0 mult=3", "charge=2 charge=-2"])
def test_statements_that_contradict_each_other(tmp_path, comment):
    with pytest.raises(InputError, match=r"structure 0 of .*contradict each other"):
        read_text(tmp_path, DIOXYGEN.format(comment))


def test_two_bare_numbers_are_charge_and_multiplicity_unless_they_count_frames(tmp_path):
    assert read_text(tmp_path, DIOXYGEN.format("-1 2"))[0].info == {"charge": -1, "spin": 1}
    with pytest.warns(UserWarning, match="ignored"):
        frames = read_text(tmp_path, "".join(PLAIN.replace("water, in Å", f"{n} 1") for n in (1, 2)))
    assert [atoms.info for atoms in frames] == [{}, {}]


@pytest.mark.parametrize("comment", ["name=007", 'Properties=species:S:1:pos:R:3 name="007"'])
def test_names(tmp_path, comment):
    assert read_text(tmp_path, PLAIN.replace("water, in Å", comment))[0].info == {"name": "007"}


@pytest.mark.parametrize("comment", ["", "Properties=species:S:1:pos:R:3"])
@pytest.mark.parametrize(
    ("names", "length", "formula"),
    [
        ("OW HW1", 0.97, "OH"),
        ("O D", 0.97, "OH"),
        ("CA 1HB", 1.09, "CH"),
        ("CD HG11", 1.09, "CH"),
        ("N HE2", 1.02, "NH"),
        ("NE CZ", 1.33, "NC"),
        ("SG HG", 1.34, "SH"),
        ("SD HE", 1.34, "SH"),
        ("C1' O5'", 1.13, "CO"),
        ("CA O", 1.82, "CaO"),
        ("HG H", 1.74, "HgH"),
        ("HE H", 0.77, "HeH"),
        ("NA CL", 2.36, "NaCl"),
        ("C CL1", 1.65, "CCl"),
    ],
)
def test_atom_names(tmp_path, comment, names, length, formula):
    (first, second), numbers = names.split(), Atoms(formula).numbers
    text = f"2\n{comment} spin={numbers.sum() % 2}\n{first} 0 0 0\n{second} 0 0 {length}"
    assert read_text(tmp_path, text)[0].numbers.tolist() == numbers.tolist()


def test_a_name_that_no_bond_confirms_is_refused(tmp_path):
    with pytest.raises(InputError, match="atom 0 is called 'SOD'"):
        read_text(tmp_path, "2\n\nSOD 0 0 0\nF 0 0 2.6")
