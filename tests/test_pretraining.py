"""The structures that scripts/pretrain.py makes, against RDKit's idea of each molecule."""

import sys
from pathlib import Path

import numpy as np
import pretrain
import pytest
from ase.build import molecule
from helpers import distorted
from pretraining import contacts, fragments, labels, options, pool, rare
from pretraining.selection import choose
from rdkit import Chem
from rdkit.Chem import rdDetermineBonds, rdDistGeom

from ncenter_torch import InputError
from ncenter_torch.chemistry.molecule import basis_for
from ncenter_torch.chemistry.solvers.scf import run_scf
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.cli.config.arguments import parse
from ncenter_torch.cli.config.compose import compose_jobs
from ncenter_torch.data import read_structures
from ncenter_torch.data.storage.layout import unpack

DRUG = "CN(C)CCN(c1ccc(cc1)[N+](=O)[O-])C(=O)CCS(=O)(=O)NCC(=O)O"


def embedded(smiles):
    mol = Chem.AddHs(Chem.MolFromSmiles(smiles))
    rdDistGeom.EmbedMolecule(mol, randomSeed=3)
    return contacts.relaxed(mol, 200)


def smiles_of(mol):
    return Chem.MolToSmiles(Chem.RemoveHs(mol))


def assert_bonds_fit_positions(mol):
    found = Chem.MolFromXYZBlock(Chem.MolToXYZBlock(mol))
    rdDetermineBonds.DetermineConnectivity(found)
    np.testing.assert_array_equal(Chem.GetAdjacencyMatrix(found), Chem.GetAdjacencyMatrix(mol))
    assert not any(atom.GetNumRadicalElectrons() for atom in mol.GetAtoms())


@pytest.mark.parametrize("seed", range(8))
def test_a_fragment_is_a_closed_shell_with_whole_rings_and_groups(seed):
    drug, rng = embedded(DRUG), np.random.default_rng(seed)
    piece = fragments.capped(drug, fragments.grown(drug, 3 * seed, 10, rng))
    assert_bonds_fit_positions(piece)
    assert 0 < piece.GetNumHeavyAtoms() <= 10 and len(Chem.GetMolFrags(piece)) == 1
    assert Chem.GetFormalCharge(piece) == 0 and len(piece.GetAromaticAtoms()) in (0, 6)


def test_an_amino_acid_becomes_its_zwitterion_and_an_amide_takes_no_proton():
    rng = np.random.default_rng(0)
    zwitterion = fragments.protonated(fragments.deprotonated(embedded("NCCC(=O)O"), rng), rng)
    assert smiles_of(zwitterion) == "[NH3+]CCC(=O)[O-]"
    assert_bonds_fit_positions(zwitterion)
    assert fragments.protonated(embedded("CC(=O)NC"), rng) is fragments.deprotonated(embedded("CCO"), rng) is None


@pytest.mark.parametrize("seed", range(4))
def test_pairs_touch_without_a_bond(seed):
    rng, drug = np.random.default_rng(seed), embedded(DRUG)
    pieces = next(filter(None, (contacts.touching_pieces(drug, 6, rng) for _ in range(50))))
    for pair in pieces, contacts.docked(embedded("CO"), embedded("NC=O"), rng):
        first, second = Chem.GetMolFrags(pair)
        assert 1.4 < Chem.Get3DDistanceMatrix(pair)[np.ix_(first, second)].min() < contacts.TOUCHING


def test_every_two_elements_have_a_bond():
    molecules = [Chem.AddHs(Chem.MolFromSmiles(smiles)) for smiles in rare.joined_groups()]
    bonds = (bond for mol in molecules for bond in mol.GetBonds())
    assert len({frozenset([bond.GetBeginAtom().GetSymbol(), bond.GetEndAtom().GetSymbol()]) for bond in bonds}) == 45


def test_the_later_rounds_take_what_is_new():
    common = [distorted("CH4", seed, 0.02) for seed in range(400)]
    basis = basis_for([1, 6], Theory("sto-3g"))
    chosen = choose({"given": [*common, molecule("C2H2")]}, common[:50], 20, basis, np.random.default_rng(0))
    assert len(chosen) == 20 and [len(atoms) for atoms in chosen].count(4) == 1


@pytest.fixture
def build(tmp_path, monkeypatch):
    """Runs the script as far as the structures, with few of the built-in molecules."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pool, "joined_groups", lambda: ["CF", "CBr"])
    drugs = DRUG, "CC(=O)Nc1ccc(O)cc1", "CC(=O)Oc1ccccc1C(=O)O", "CC(C)Cc1ccc(cc1)C(C)C(=O)O"
    Path("drugs.sdf").write_text("".join(Chem.MolToMolBlock(embedded(smiles)) + "$$$$\n" for smiles in drugs))

    def run(words):
        monkeypatch.setattr(sys, "argv", f"pretrain.py --drugs drugs.sdf --until structures {words}".split())
        pretrain.main()

    return run


def test_a_build_goes_on_only_with_its_own_options(build):
    build("made --count 12 --basis 6-31g")
    chosen = read_structures("made/training.xyz")
    assert 10 <= len(chosen) <= 14 and not any("Br" in atoms.symbols for atoms in chosen)
    build("made --count 12 --basis 6-31g --workers 1")
    with pytest.raises(InputError, match="made with method=b3lyp, not pbe0"):
        build("made --count 12 --basis 6-31g --method pbe0")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("new --method b3lpy", "b3lpy"),
        ("new --cuont 5", "no option --cuont"),
        ("new trainer.epoch=5", "trainer.epochs"),
        ("new --held-out 0", "--held-out"),
        ("new --water drugs.sdf", "takes water"),
        ("drugs.sdf", "not from this script"),
        (".", "not from this script"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(build, words, message):
    with pytest.raises(InputError, match=message):
        build(words)
    assert list(Path().iterdir()) == [Path("drugs.sdf")]


def test_the_refinement_takes_the_arguments_that_are_not_the_models_or_its_own():
    given = ["seed=1", "++trainer.clip=0.5", "model.width=32", "++trainer.epochs=9"]
    command = options.refining_command(Path("made"), given)
    assert [word in command for word in given] == [True, True, False, False]
    (job,) = compose_jobs(parse(command))
    assert Path(job.settings["init"]).parent in Path(job.settings["output_dir"]).parents


def test_a_quick_label_is_within_a_fifth_of_a_millielectronvolt():
    atoms, theory = distorted("CH3OH", 0, 0.04), Theory("6-31g", "b3lyp", density_fit=True, grid_level=2)
    errors = unpack(labels.QUICK_LABEL.function(atoms, theory)) - run_scf(atoms, theory)[0]
    assert 27211 * np.linalg.norm(errors) / len(errors) ** 0.5 < 0.2
