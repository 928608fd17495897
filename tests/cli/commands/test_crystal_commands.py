import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene
from crystals import KPOINTS, gaussian_crystal, skewed

import ncenter_torch as nct
from ncenter_torch.data.formats.export import write_deeph
from ncenter_torch.data.kpaths import standard_path


def test_from_deeph_folders_to_predicted_bands_and_back(ncenter):
    write_deeph("folders", [gaussian_crystal(skewed(seed)) for seed in range(5)])
    ncenter("convert", "source=folders", "output=crystals.h5")
    ncenter("train", "data.path=folders", "data.split=ordered", "output_dir=run")
    assert "+experiment=crystal features.pair.cutoff=3.5" in ncenter.err
    reference, predicted = nct.read("crystals.h5")[4], nct.load("run/model.safetensors").predict(skewed(4))
    np.testing.assert_allclose(predicted.bands(KPOINTS), reference.bands(KPOINTS), rtol=0.05)
    assert json.loads(Path("run/metrics.json").read_text())["test"]["mae_eps_mev"] > 0

    ase.io.write("new.xyz", skewed(4))
    ncenter("predict", "model=run", "structures=new.xyz", "output=new.h5")
    assert Path("new.bands-0.png").read_bytes().startswith(b"\x89PNG")
    ncenter("convert", "source=new.h5", "format=deeph", "output=exported")
    ncenter("convert", "source=exported", "output=again.h5")
    np.testing.assert_allclose(nct.read("again.h5")[0].bands(KPOINTS), predicted.bands(KPOINTS), atol=1e-6)

    assert "new.bands-0.png exists" in ncenter.fails(
        "predict", "model=run", "structures=new.xyz", "format=deeph", "output=new"
    )
    assert "it is a crystal" in ncenter.fails("predict", "model=run", "structures=new.xyz", "output=new.csv")
    assert "take target=fock" in ncenter.fails("train", "data.path=crystals.h5", "target=saph")


def test_a_coarse_mesh_is_refused_by_the_commands(ncenter):
    ase.io.write("sheet.xyz", graphene(vacuum=5))
    words = "structures=sheet.xyz", "basis=gth-szv", "method=pbe", "kmesh=[4,4,1]", "output=out.h5"
    assert "kmesh=[8,8,1] would do" in ncenter.fails("label", *words)
    assert "too coarse" in ncenter.fails("train", "+experiment=graphene", "data.kmesh=[4,4,1]")


@pytest.mark.parametrize(
    ("atoms", "names"),
    [
        (bulk("Si"), "GXWKGLUWLKUX"),
        (Atoms(graphene(vacuum=5), pbc=True), "GMKG"),
        (Atoms("H", cell=[0, 0, 1], pbc=True), "GX"),
    ],
)
def test_the_standard_path_stays_in_the_periodic_directions(atoms, names):
    atoms.rotate(40, (1, 2, 3), rotate_cell=True)
    kpoints, _, _, found = standard_path(atoms)
    assert "".join(found) == names
    assert kpoints.any(axis=0).tolist() == {"GMKG": [True, True, False], "GX": [False, False, True]}.get(
        names, [True] * 3
    )
