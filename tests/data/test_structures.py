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
    for name, message in [
        ("no.xyz", "not exist"),
        ("", "folder"),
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
