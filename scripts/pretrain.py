"""Build a model of any organic molecule from structure files, at any level of theory. It makes `model=organic`.

    scripts/run scripts/pretrain.py build --drugs drugs.sdf --molecules monomers.xyz --water clusters.xyz
    scripts/run scripts/pretrain.py build --drugs drugs.sdf --method pbe0 --basis def2-tzvp --count 1000

It chooses small structures, labels them, trains, and calibrates the error estimate on whole drugs. Each step leaves its
result in the folder, and the same command goes on from there. Further arguments, such as trainer.epochs=5, go to
`ncenter train`.
"""

import argparse
import gzip
import subprocess
import sys
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.units import Hartree
from pretraining.labels import QUICK_LABEL
from pretraining.pool import Pool, as_atoms
from pretraining.selection import choose
from rdkit import Chem, rdBase

from ncenter_torch import ElectronicStructure, InputError, load, read
from ncenter_torch.chemistry.molecule import basis_for
from ncenter_torch.chemistry.state import spin_of
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data import Dataset, read_structures, write
from ncenter_torch.data.labelling.cache import cached_map
from ncenter_torch.data.labelling.labels import checked_basis
from ncenter_torch.data.storage.layout import unpack
from ncenter_torch.files import atomic
from ncenter_torch.models.file import save
from ncenter_torch.models.matrix import MatrixModel
from ncenter_torch.models.uncertainty.bonds import longest_bond
from ncenter_torch.training.calibration import calibrate

LARGEST_HELD_OUT = 50
"""Atoms. A larger drug would cost as much as a hundred fragments."""

HOLD_OUT_EVERY = 60

LEAST_GAP = 0.8 / Hartree
"""Below this, a label says more about the SCF's luck than about its structure."""


def main() -> None:
    options, overrides = _parser().parse_known_args()
    theory = Theory(options.basis, options.method, density_fit=True, grid_level=options.grid_level)
    folder = options.folder
    labelled = [read(path) for path in options.labelled]
    for dataset in labelled:
        if dataset.theory != theory:
            raise InputError(f"{dataset.path} was computed at {dataset.theory}, but the model is to be {theory}.")
    if not (folder / "training.xyz").exists():
        _choose_structures(options, [atoms for dataset in labelled for atoms in dataset.structures()], theory)
    if options.until == "structures":
        return
    if not (folder / "training.h5").exists():
        _write_labels(folder, labelled, theory, options.workers)
    if options.until == "labels":
        return
    if not (folder / "run" / "model.safetensors").exists():
        settings = "+experiment=organic", f"data.path='{folder / 'training.h5'}'", f"output_dir='{folder / 'run'}'"
        if status := subprocess.call([sys.executable, "-m", "ncenter_torch", "train", *settings, *overrides]):
            sys.exit(status)
    model = load(folder / "run" / "model.safetensors")
    _calibrate(model, read(folder / "training.h5"), read(folder / "held_out.h5"))
    save(model, folder / "model.safetensors", overwrite=True)
    print(f"The model is {folder / 'model.safetensors'}")


def _choose_structures(options: argparse.Namespace, known: Sequence[Atoms], theory: Theory) -> None:
    """Write the new training structures, and some whole drugs from which none of them was cut."""
    rng, drugs = np.random.default_rng(options.seed), _read_drugs(options.drugs)
    given = [atoms for path in options.molecules for atoms in read_structures(path) if not spin_of(atoms)]
    cut_already = {atoms.info.get("source") for atoms in (*given, *known)}
    whole = [mol for mol in drugs if mol.GetProp("_Name") not in cut_already and mol.GetNumAtoms() <= LARGEST_HELD_OUT]
    held_out = [whole[index] for index in rng.permutation(len(whole))[: min(options.held_out, len(drugs) // 2)]]
    taken = set(map(_fingerprint, known))
    with rdBase.BlockLogs():
        pool = Pool([mol for mol in drugs if mol not in held_out], rng).candidates(
            options.count,
            [atoms for atoms in given if _fingerprint(atoms) not in taken],
            [atoms for path in options.water for atoms in read_structures(path)],
        )
    elements = {z for own in (known, *pool.values()) for atoms in own for z in atoms.numbers.tolist()}
    chosen = choose(pool, known, options.count, basis_for(sorted(elements), theory), rng)
    for name, structures in ("held_out", list(map(as_atoms, held_out))), ("training", chosen):
        with atomic(options.folder / f"{name}.xyz", overwrite=True) as temporary:
            ase.io.write(temporary, structures, format="extxyz")


def _read_drugs(path: Path) -> list[Chem.Mol]:
    read_structures(path)  # refuses what has no geometry, or lacks hydrogens
    with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
        drugs = [mol for mol in Chem.ForwardSDMolSupplier(file, removeHs=False) if mol and mol.GetNumBonds()]
    if len(drugs) < 4:
        raise InputError(f"{path} has {len(drugs)} molecules with bonds, but --drugs takes an SDF file of at least 4.")
    return drugs


def _fingerprint(atoms: Atoms) -> bytes:
    return atoms.numbers.tobytes() + (atoms.positions[:2].round(3) + 0.0).tobytes()


def _write_labels(folder: Path, given: Sequence[Dataset], theory: Theory, workers: int | None) -> None:
    """Label the chosen structures. The whole drugs, and a few small ones, are held out for the error estimate."""
    small, drugs = (read_structures(folder / f"{name}.xyz") for name in ("training", "held_out"))
    structures = small + drugs
    basis = checked_basis(dict(enumerate(structures)), theory, str(folder))
    files = cached_map(QUICK_LABEL, structures, theory, workers=workers)

    def entries(held_out: bool) -> Iterator[ElectronicStructure]:
        for index, (atoms, file) in enumerate(zip(structures, files, strict=True)):
            if held_out == (index >= len(small) or index % HOLD_OUT_EVERY == 0) and len(values := np.load(file)):
                yield ElectronicStructure(atoms, unpack(values), "fock", basis, theory)

    for name, own in ("held_out", entries(True)), ("training", chain(*given, entries(False))):
        write(folder / f"{name}.h5", (entry for entry in own if entry.gap > LEAST_GAP), overwrite=True)


def _calibrate(model: MatrixModel, training: Dataset, held_out: Dataset) -> None:
    """Fit the error estimate again, now also to molecules that are larger than any in training."""
    seen, predictions = training.structures(), model.predict(held_out.structures())
    pairs = zip(predictions, (entry.to(model.target) for entry in held_out), strict=True)
    calibrate(model, seen, seen, pairs, round(float(np.quantile(list(map(longest_bond, training)), 0.998)), 3))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add, files = parser.add_argument, {"type": Path, "nargs": "+", "default": []}
    add("folder", type=Path, help="receives the structures, the labels and the model")
    add("--drugs", type=Path, required=True, help="an SDF file of large molecules, to cut fragments from")
    add("--molecules", **files, help="structure files of small molecules, to take whole")
    add("--water", **files, help="structure files of water clusters, to cut small ones from")
    add("--labelled", **files, help="dataset files at this level of theory, to train on as well")
    add("--method", default="b3lyp")
    add("--basis", default="def2-svp")
    add("--grid-level", type=int, default=3)
    add("--count", type=int, default=2500, help="how many structures to label")
    add("--held-out", type=int, default=24, help="how many whole drugs to label, for the error estimate")
    add("--until", choices=["structures", "labels"], help="stop after this step")
    add("--workers", type=int, help="labelling processes; by default one for each core")
    add("--seed", type=int, default=0)
    return parser


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"error: {error}")
