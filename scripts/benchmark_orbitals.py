"""A model's errors of levels, dipoles and charges by size, element and charge, and how well it estimates them.

    OMP_NUM_THREADS=1 scripts/run scripts/benchmark_orbitals.py organic drugs.h5 --tda 5 --xtb

--xtb needs `pip install tblite`. GFN2-xTB has only valence levels, and their zero is another, so its errors are
also given after one shift for the whole set.
"""

import argparse
from collections import defaultdict
from time import process_time

import numpy as np
from ase.units import Bohr, Debye, Hartree

import ncenter_torch as nct
from ncenter_torch.chemistry.state import charge_of

MEV = 1000 * Hartree
SIZES = 20, 30, 40, 50


def errors_of(ours, theirs):
    """Return the errors in meV, D and thousandths of a charge, and the shares that keep within their estimates."""
    levels, n = np.abs(ours.orbital_energies - theirs.orbital_energies), theirs.n_occupied
    dipole, charges = (
        np.linalg.norm(ours.dipole - theirs.dipole),
        np.abs(ours.mulliken_charges - theirs.mulliken_charges),
    )
    row = {"occupied": MEV * levels[:n].mean(), "HOMO": MEV * levels[n - 1], "LUMO": MEV * levels[n]}
    row |= {"gap": MEV * abs(ours.gap - theirs.gap), "dipole": dipole / Debye, "charges": 1000 * charges.mean()}
    if ours.dipole_error is not None:
        within = levels <= ours.level_errors
        row |= {"levels in": within.mean(), "frontier in": within[n - 1 : n + 1].mean()}
        row |= {"dipole in": dipole <= ours.dipole_error, "charges in": (charges <= ours.charge_errors).mean()}
    return row | {"warned": (ours.novelty or 0) > 1 or bool(ours.doubt)}


def groups_of(atoms):
    place = int(np.searchsorted(SIZES, len(atoms)))
    size = f"up to {SIZES[place]} atoms" if place < len(SIZES) else f"over {SIZES[-1]} atoms"
    charge = ("anions", "neutral", "cations")[np.sign(charge_of(atoms)) + 1]
    return ["all", size, charge, *(f"with {symbol}" for symbol in set(atoms.symbols) - {"H", "C"})]


def singlet_errors(ours, theirs):
    """The reference's solver starts from our amplitudes, turned into its orbitals, which spares most of its steps."""
    first, second = (entry.to_pyscf().set(verbose=0).TDA().set(nstates=3, conv_tol=1e-3) for entry in (ours, theirs))
    first.kernel()
    turn, n = ours.orbitals.T @ theirs.overlap @ theirs.orbitals, theirs.n_occupied
    second.kernel(x0=np.stack([(turn[:n, :n].T @ x @ turn[n:, n:]).ravel() for x, _ in first.xy]))
    if not (all(first.converged) and all(second.converged)):
        raise SystemExit(f"the TDA of {ours.atoms.get_chemical_formula()} did not converge.")
    print(ours.atoms.get_chemical_formula(), "singlets in meV:", *(np.round(MEV * own.e, 1) for own in (first, second)))
    return MEV * np.abs(first.e - second.e)


def compare_with_xtb(references):
    from tblite.interface import Calculator

    levels, dipoles, seconds = [], [], []
    for entry in references:
        start, atoms = process_time(), entry.atoms
        calculator = Calculator("GFN2-xTB", atoms.numbers, atoms.positions / Bohr, charge=charge_of(atoms))
        calculator.set("verbosity", 0)
        result = calculator.singlepoint()
        seconds.append(process_time() - start)
        n = round(result.get("orbital-occupations").sum() / 2)
        levels.append(MEV * (result.get("orbital-energies")[n - 1 : n + 1] - [entry.homo, entry.lumo]))
        dipoles.append(np.linalg.norm(Bohr * result.get("dipole") - entry.dipole) / Debye)
    for name, errors in ("as they are", np.array(levels)), ("shifted", levels - np.median(levels, axis=0)):
        print("GFN2-xTB, {}: HOMO {:.0f}, LUMO {:.0f} meV".format(name, *np.abs(errors).mean(axis=0)))
    print(f"GFN2-xTB: dipole {np.mean(dipoles):.2f} D, {np.mean(seconds):.2g} CPU s a molecule")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", help="a model file, or organic")
    parser.add_argument("dataset", help="labels of closed shells that the model has not seen")
    parser.add_argument("--tda", type=int, default=0, help="compare three TDA singlets of so many of the smallest")
    parser.add_argument("--xtb", action="store_true", help="also give the errors and the time of GFN2-xTB")
    arguments = parser.parse_args()
    model, references = nct.load(arguments.model), sorted(nct.read(arguments.dataset), key=lambda x: len(x.atoms))

    groups, excitations = defaultdict(list), []
    for index, reference in enumerate(references):
        start = process_time()
        prediction = model.predict(reference.atoms, [reference.atoms.get_chemical_formula()])
        seconds = process_time() - start
        row = errors_of(prediction, reference) | {"CPU s": seconds}
        for name in groups_of(reference.atoms):
            groups[name].append(row)
        if index < arguments.tda:
            excitations.append(singlet_errors(prediction, reference))

    print(f"{'mean errors':16}{'count':>6}", *(f"{column:>11}" for column in row))
    for name, rows in sorted(groups.items()):
        print(f"{name:16}{len(rows):6}", *(f"{np.mean([own[column] for own in rows]):11.3g}" for column in row))
    if excitations:
        print(f"TDA singlets: mean {np.mean(excitations):.1f}, largest {np.max(excitations):.1f} meV")
    if arguments.xtb:
        compare_with_xtb(references)


if __name__ == "__main__":
    try:
        main()
    except nct.InputError as error:
        raise SystemExit(f"error: {error}") from None
