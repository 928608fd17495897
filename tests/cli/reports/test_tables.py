import ase.io
import numpy as np
import pytest
from helpers import rows_of
from pyscf import gto, scf

import ncenter_torch as nct
from ncenter_torch.cli.reports.tables import prediction_row


def test_a_row_of_an_exact_matrix_has_pyscfs_values(dataset):
    entry = nct.read(dataset)[0]
    atom = list(zip(entry.atoms.symbols, entry.atoms.positions, strict=True))
    solver, row = scf.RHF(gto.M(atom=atom, verbose=0)).run(conv_tol=1e-12), prediction_row(0, entry)
    assert [row["homo_ev"], row["lumo_ev"]] == pytest.approx(27.211386 * solver.mo_energy[4:6], abs=1e-4)
    assert [row[f"dipole_{axis}_debye"] for axis in "xyz"] == pytest.approx(solver.dip_moment(verbose=0), abs=1e-4)


def test_predict_writes_a_table_whose_names_stay_text(ncenter, model, xyz):
    structures = ase.io.read(xyz, ":4")
    for atoms, name in zip(structures, ["=SUM(A1:A2)", "@a;+b", "-c", "Löwdin, wet"], strict=True):
        atoms.info["name"] = name
    ase.io.write("named.traj", structures)
    ncenter("predict", f"model={model}", "structures=named.traj", "output=levels.csv")
    rows, predicted = rows_of("levels.csv"), nct.load(model).predict(structures[2])
    assert [row["name"] for row in rows] == ["'=SUM(A1:A2)", "'@a;'+b", "'-c", "Löwdin, wet"]
    assert float(rows[2]["gap_ev"]) == pytest.approx(27.211386 * predicted.gap)
    assert float(rows[2]["lumo_error_ev"]) == pytest.approx(27.211386 * predicted.level_errors[5])


def test_rank_puts_the_stretched_molecule_first(ncenter, model, xyz):
    structures = ase.io.read(xyz, ":6")
    structures[4].set_distance(0, 1, 2.0, fix=0)
    ase.io.write("pool.xyz", structures)
    line = ["rank", f"model={model}", "structures=pool.xyz"]
    assert "Outside the training range: 1 of 6" in ncenter(*line, "output=ranked.csv")
    rows = rows_of("ranked.csv")
    assert rows[0]["index"] == "4"
    assert np.all(np.diff([float(row["error_mev"]) for row in rows]) <= 0)
    ncenter(*line, "output=next.xyz", "top=2")
    first, _ = ase.io.read("next.xyz", ":")
    np.testing.assert_allclose(first.positions, structures[4].positions, atol=1e-7)
    assert "must end in .csv" in ncenter.fails(*line, "output=ranked.h5")


def test_a_radical_goes_from_the_sampler_to_a_dataset_and_a_table(ncenter):
    ncenter("sample", "molecule=CH3", "n=4", "output=methyl.xyz")
    ncenter(
        "train", "+experiment=methyl", "data.path=methyl.xyz", "data.basis=sto-3g", "data.n_test=0", "output_dir=run"
    )
    for output in ("out.h5", "out.csv"):
        ncenter("predict", "model=run", "structures=methyl.xyz", f"output={output}")
    entry, row = nct.read("out.h5")[0], rows_of("out.csv")[0]
    assert (entry.density.shape, entry.n_occupied, row["spin"]) == ((2, 8, 8), (5, 4), "1")
    assert float(row["homo_ev"]) == pytest.approx(27.211386 * entry.orbital_energies[0, 4])


def test_a_model_without_an_estimate_predicts_but_cannot_rank(ncenter, dataset, xyz, small):
    ncenter("train", f"data.path={dataset}", "data.n_train=1", "data.n_test=0", "output_dir=run", *small)
    ncenter("predict", "model=run", f"structures={xyz}", "output=levels.csv")
    assert rows_of("levels.csv")[0]["error_mev"] == ""
    assert "has no error estimate" in ncenter.fails("rank", "model=run", f"structures={xyz}", "output=ranked.csv")
