"""The time and peak memory of one prediction with its integrals, against size and against PySCF.

    OMP_NUM_THREADS=1 python scripts/benchmark_molecules.py MODEL --alanines 4 10 30
    OMP_NUM_THREADS=1 python scripts/benchmark_molecules.py MODEL --structures larger.xyz --scf

Each molecule gets a fresh process, in which a first, small prediction has prepared the elements.
"""

import argparse
import logging
import multiprocessing
from time import perf_counter, process_time

import numpy as np
from benchmarks.large import peak_bytes
from benchmarks.peptides import polyalanine

import ncenter_torch as nct
from ncenter_torch.chemistry.molecule import to_mole
from ncenter_torch.data.structures import read_structures


def measure(path, atoms, with_scf):
    """The SCF is PySCF's own, density-fitted, with its default grid and tolerance."""
    logging.getLogger("ncenter_torch").setLevel(logging.ERROR)
    model, seconds, wall = nct.load(path), [], []
    model.predict(polyalanine(1))
    while len(seconds) < 3 and sum(seconds) < 20:
        start, clock = process_time(), perf_counter()
        prediction = model.predict(atoms)
        seconds.append(process_time() - start)
        wall.append(perf_counter() - clock)
    result = {"orbitals": prediction.matrix.shape[-1], "seconds": np.median(seconds), "GB": peak_bytes() / 2**30}
    result["wall seconds"] = np.median(wall)
    if with_scf:
        mol, start = to_mole(atoms, model.theory), process_time()
        (mol.HF() if model.theory.is_hartree_fock else mol.KS(xc=model.theory.method)).density_fit().run()
        result["PySCF seconds"] = process_time() - start
        result["ratio"] = result["PySCF seconds"] / result["seconds"]
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", help="a model file that serves H, C, N and O")
    parser.add_argument("--alanines", type=int, nargs="*", default=[], help="α-helices of so many residues")
    parser.add_argument("--structures", help="a file of molecules")
    parser.add_argument("--scf", action="store_true", help="also time the SCF")
    arguments = parser.parse_args()
    molecules = read_structures(arguments.structures) if arguments.structures else []
    before = None
    for atoms in [*molecules, *map(polyalanine, arguments.alanines)]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            result = pool.apply(measure, (arguments.model, atoms, arguments.scf))
        if before and len(atoms) > 2 * before[0]:
            result["exponent"] = np.log(result["seconds"] / before[1]) / np.log(len(atoms) / before[0])
        before = len(atoms), result["seconds"]
        figures = ", ".join(f"{name} {value:.4g}" for name, value in result.items())
        print(f"{atoms.get_chemical_formula()}, {len(atoms)} atoms: {figures}", flush=True)


if __name__ == "__main__":
    main()
