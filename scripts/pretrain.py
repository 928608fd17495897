"""Build a model of any organic molecule from structure files, at any level of theory. It makes `model=organic`.

    scripts/run scripts/pretrain.py build --drugs drugs.sdf --molecules monomers.xyz --water clusters.xyz
    scripts/run scripts/pretrain.py pbe0 --drugs drugs.sdf --method pbe0 --basis def2-tzvp --count 1000

It chooses small structures, labels them, trains, refines the levels next to the gap, and calibrates the error estimate
on whole drugs. Each step leaves its result in the folder, and the same command goes on from there. Further arguments,
such as trainer.epochs=5, go to `ncenter train`. The refinement keeps its own epochs, learning rate and level loss.
"""

import argparse
import gzip
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.units import Hartree
from pretraining.labels import QUICK_LABEL
from pretraining.options import (
    REFINED,
    defining,
    parse_options,
    record,
    refining_command,
    require_own,
    training_command,
)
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
from ncenter_torch.training.calibration import calibrate_for_large

LARGEST_HELD_OUT = 50
"""Atoms. A larger drug would cost as much as a hundred fragments."""

HOLD_OUT_EVERY = 60

LEAST_GAP = 0.8 / Hartree
"""Below this, a label says more about the SCF's luck than about its structure."""


def main() -> None:
    options, overrides = parse_options(__doc__)
    folder = options.folder
    theory = Theory(options.basis, options.method, density_fit=True, grid_level=options.grid_level)
    require_own(folder, defining(options))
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
    require_own(folder / "run", {"training": overrides})
    record(folder / "run", {"training": overrides})
    _train(training_command(folder, overrides), folder / "run")
    _train(refining_command(folder, overrides), folder / REFINED)
    model = load(folder / REFINED / "model.safetensors")
    _calibrate(model, read(folder / "training.h5"), read(folder / "held_out.h5"))
    save(model, folder / "model.safetensors", overwrite=True)
    print(f"The model is {folder / 'model.safetensors'}")


def _choose_structures(options: argparse.Namespace, known: Sequence[Atoms], theory: Theory) -> None:
    """Write the new training structures, and some whole drugs from which none of them was cut."""
    rng, drugs = np.random.default_rng(options.seed), _read_drugs(options.drugs, theory)
    given = [atoms for path in options.molecules for atoms in read_structures(path) if not spin_of(atoms)]
    clusters = [atoms for path in options.water for atoms in _read_waters(path)]
    cut_already = {atoms.info.get("source") for atoms in (*given, *known)}
    whole = [mol for mol in drugs if mol.GetProp("_Name") not in cut_already and mol.GetNumAtoms() <= LARGEST_HELD_OUT]
    held_out = [whole[index] for index in rng.permutation(len(whole))[: min(options.held_out, len(drugs) // 2)]]
    taken = set(map(_fingerprint, known))
    aside = set(map(Chem.MolToSmiles, held_out))  # with all their conformers
    if not (to_cut := [mol for mol in drugs if Chem.MolToSmiles(mol) not in aside]) or not held_out:
        raise InputError(f"{options.drugs} needs several different molecules of up to {LARGEST_HELD_OUT} atoms.")
    with rdBase.BlockLogs():
        new = [atoms for atoms in given if _fingerprint(atoms) not in taken]
        pool = Pool(to_cut, rng).candidates(options.count, new, clusters)
    found = {z for own in (known, *pool.values()) for atoms in own for z in atoms.numbers.tolist()}
    elements = {z for z in found if _has_basis(z, theory)}
    pool = {source: [atoms for atoms in own if elements.issuperset(atoms.numbers)] for source, own in pool.items()}
    chosen = choose(pool, known, options.count, basis_for(elements, theory), rng)
    print(f"Chose {len(chosen)} structures of {', '.join(chemical_symbols[z] for z in sorted(elements))}.")
    record(options.folder, defining(options))
    for name, structures in ("held_out", list(map(as_atoms, held_out))), ("training", chosen):
        with atomic(options.folder / f"{name}.xyz", overwrite=True) as temporary:
            ase.io.write(temporary, structures, format="extxyz")


def _has_basis(element: int, theory: Theory) -> bool:
    with suppress(InputError):
        return bool(basis_for([element], theory).shells)
    return False


def _read_waters(path: Path) -> list[Atoms]:
    for index, atoms in enumerate(clusters := read_structures(path)):
        if set(atoms.symbols) != {"H", "O"}:
            raise InputError(f"structure {index} of {path} is {atoms.symbols.formula}, but --water takes water.")
    return clusters


def _read_drugs(path: Path, theory: Theory) -> list[Chem.Mol]:
    checked_basis(dict(enumerate(read_structures(path))), theory, str(path))
    with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file, rdBase.BlockLogs():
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
    counts = [len(read(folder / f"{name}.h5")) for name in ("training", "held_out")]
    lost = len(structures) + sum(map(len, given)) - sum(counts)
    print("{} structures are for training, and {} held out. {} did not converge, or have no gap.".format(*counts, lost))


def _train(command: list[str], output: Path) -> None:
    if (output / "model.safetensors").exists():
        return
    if status := subprocess.call([sys.executable, "-m", "ncenter_torch", *command]):
        sys.exit(status)


def _calibrate(model: MatrixModel, training: Dataset, held_out: Dataset) -> None:
    """Fit the error estimate again, now also to molecules that are larger than any in training."""
    predictions, references = model.predict(held_out.structures()), (entry.to(model.target) for entry in held_out)
    calibrate_for_large(model, training, list(zip(predictions, references, strict=True)))


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"error: {error}")
