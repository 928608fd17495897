"""Print speed and growth as ratios, each measured in this run. Use an otherwise idle machine.

    scripts/run scripts/benchmark.py
    scripts/run scripts/benchmark.py features --ethanol ethanol.h5 --organic qm7.h5

OMP_NUM_THREADS and RAYON_NUM_THREADS (featomic's) limit the threads. torch-spex joins in if it is installed.
"""

import argparse
import logging

import torch
from ase.collections import g2
from benchmarks import features, growth, large, models
from rich.console import Console
from rich.table import Table

from ncenter_torch import read
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data.labelling.labels import label
from ncenter_torch.data.samplers.molecules import molecule, sample_thermal
from ncenter_torch.data.structures import read_structures

PARTS = ("features", "models", "growth", "large")


def small_organic_molecules():
    return [atoms for atoms in g2 if len(atoms) >= 8 and set(atoms.symbols) <= set("CHNO")] * 4


def rows(arguments):
    dataset = read(arguments.ethanol) if arguments.ethanol else None
    ethanol = dataset[:128].structures() if dataset else sample_thermal(molecule("ethanol"), 128)
    organic = read_structures(arguments.organic) if arguments.organic else small_organic_molecules()
    if "features" in arguments.parts:
        yield from features.rows(ethanol, organic)
    if "models" in arguments.parts:
        yield from models.rows(dataset or label(ethanol[:8], Theory(density_fit=True)), ethanol, organic)
    if "growth" in arguments.parts:
        yield from growth.rows(dataset, ethanol)
    if "large" in arguments.parts:
        yield from large.rows()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=PARTS, help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--ethanol", help="a dataset file of at least 4000 ethanol structures; by default samples")
    parser.add_argument("--organic", help="a file of organic molecules, such as QM7; by default ASE's G2 set")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts).difference(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    logging.getLogger("ncenter_torch").setLevel(logging.ERROR)  # models of so few structures warn of all others
    table = Table("Work", "Against", "Ours", "Theirs", "Unit", "Theirs / ours", "Target", "", box=None)
    for row in rows(arguments):
        ratio = row.theirs / row.ours
        numbers = [f"{value:.3g}" for value in (row.ours, row.theirs, ratio, row.target)]
        table.add_row(
            row.work, row.against, *numbers[:2], row.unit, *numbers[2:], "" if ratio >= row.target else "missed"
        )
    Console(width=160).print(f"{torch.get_num_threads()} threads", table)


if __name__ == "__main__":
    main()
