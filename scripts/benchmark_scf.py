"""SCF cycles and time from a model's density and from minao, with and without `accelerate`, and the errors of forces.

OMP_NUM_THREADS=1 python scripts/benchmark_scf.py outputs/ethanol_network/model.safetensors ethanol.h5 --last 5
"""

import argparse
from collections.abc import Callable
from itertools import product
from time import perf_counter, process_time
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

import ncenter_torch as nct
from ncenter_torch.chemistry.solvers.accelerated import accelerated
from ncenter_torch.chemistry.solvers.scf import plain_solver
from ncenter_torch.data.structures import read_structures

Row = dict[str, float]

WAYS = "PySCF from minao", "PySCF from the model", "accelerate from minao", "accelerate from the model"


def timed(name: str, work: Callable[[], Any], row: Row) -> Any:
    cpu, wall = process_time(), perf_counter()
    result = work()
    row |= {f"{name}, CPU s": process_time() - cpu, f"{name}, wall s": perf_counter() - wall}
    return result


def compare_guesses(model: Any, atoms: Atoms, tolerance: float, row: Row) -> Any:
    """All calculations start from nothing, and the model's pay for their predictions. Return one solver."""
    plain, guided, first, second = (plain_solver(atoms, model.theory).set(conv_tol=tolerance) for _ in range(4))
    solvers = dict(zip(WAYS, (plain, guided, accelerated(first, None), model.accelerate(second)), strict=True))
    for way, solver in solvers.items():

        def run(solver: Any = solver) -> None:
            solver.kernel(timed("prediction", lambda: model.predict(atoms).density, row) if solver is guided else None)

        timed(way, run, row)
        if not solver.converged:
            raise SystemExit(f"the SCF of {atoms.symbols} did not converge: {way}.")
        row[f"{way}, cycles"] = solver.cycles
        if hasattr(solver, "with_df"):
            solver.with_df.reset()  # or the next one would find less memory
    row["difference of the energies, Ha"] = max(abs(solver.e_tot - plain.e_tot) for solver in solvers.values())
    print(atoms.get_chemical_formula(), *(f"{row[f'{way}, CPU s']:.3g} s" for way in WAYS), flush=True)
    return guided


def compare_forces(model: Any, atoms: Atoms, solver: Any, row: Row) -> None:
    solver.set(conv_tol=1e-11, conv_tol_grad=1e-7).kernel(solver.make_rdm1())
    exact = -timed("PySCF's gradient alone", solver.nuc_grad_method().kernel, row) * Hartree / Bohr
    calculator = nct.Calculator(model)
    errors = np.abs(timed("calculator", lambda: calculator.get_forces(atoms), row) - exact)
    row["energy error, meV"] = 1000 * abs(calculator.get_potential_energy(atoms) - Hartree * solver.e_tot)
    row |= {"force MAE, meV/Å": 1000 * errors.mean(), "largest force error, meV/Å": 1000 * errors.max()}
    row["mean |force component|, meV/Å"] = 1000 * np.abs(exact).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", help="a model file, or organic")
    parser.add_argument("structures", help="a structure or dataset file that ends with structures not trained on")
    parser.add_argument("--last", type=int, default=5, help="how many structures, from the end of the file")
    parser.add_argument("--tolerance", type=float, default=1e-9, help="conv_tol in Hartree; the default is PySCF's")
    parser.add_argument("--forces", action="store_true", help="also compare the calculator with the converged SCF")
    arguments = parser.parse_args()
    if arguments.last < 1:
        parser.error("--last must be at least 1")

    model, structures = nct.load(arguments.model), read_structures(arguments.structures)[-arguments.last :]
    model.predict(structures[0])  # a process pays some costs only once
    plain_solver(Atoms("H2", [[0, 0, 0], [0, 0, 0.74]]), model.theory).run()
    rows: list[Row] = [{} for _ in structures]
    for atoms, row in zip(structures, rows, strict=True):
        solver = compare_guesses(model, atoms, arguments.tolerance, row)
        if arguments.forces:
            compare_forces(model, atoms, solver, row)

    print(f"{len(rows)} structures at {model.theory.method}/{model.theory.basis}\n{'':40}{'mean':>10}{'largest':>10}")
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    for name, values in columns.items():
        print(f"{name:40}{values.mean():10.3g}{values.max():10.3g}")
    for way, unit in product(WAYS[1:], ("cycles", "CPU s", "wall s")):
        print(
            f"{way}, {unit}: {columns[f'{way}, {unit}'].sum() / columns[f'{WAYS[0]}, {unit}'].sum():.0%} of the first"
        )


if __name__ == "__main__":
    try:
        main()
    except nct.InputError as error:
        raise SystemExit(f"error: {error}") from None
