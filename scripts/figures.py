"""Draw the pictures of the manual. The two models that they show are trained first, unless FOLDER has them.

scripts/run scripts/figures.py [FOLDER]
"""

import argparse
import json
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import ncenter_torch as nct
from ncenter_torch.chemistry.molecule import to_mole
from ncenter_torch.cli import main as ncenter
from ncenter_torch.cli.reports import plots
from ncenter_torch.data import label
from ncenter_torch.data.kpaths import standard_path
from ncenter_torch.data.samplers import sample_graphene
from ncenter_torch.symmetry.harmonics import clebsch_gordan

FIGURES = Path(__file__).parents[1] / "docs/figures"
WATER = Atoms("OH2", [[0, 0, 0], [0.80, 0.62, 0], [-0.72, 0.58, 0]])
COLORS = {"cmap": "RdBu_r", "norm": SymLogNorm(0.02, vmin=-3, vmax=3)}


def trained(folder: Path, *settings: str) -> Path:
    if not (folder / "metrics.json").exists() and ncenter(["train", *settings, f"output_dir={folder}"]):
        raise SystemExit(1)
    return folder


def blocks(model) -> Figure:
    """The matrix of a turned water, and the terms λ = 1, 2, 3 of the block between oxygen's 2p and 3d shells."""
    atoms = WATER.copy()
    atoms.rotate(50, (1, 2, 3))
    matrix, figure = model.predict(atoms).matrix, Figure(figsize=(9, 4.2), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[1.15, 1])
    whole = left.subplots()
    left.colorbar(whole.imshow(matrix, **COLORS), label="Hartree", ticks=[-1, -0.1, 0, 0.1, 1], format="%g", shrink=0.8)
    for edge in (13.5, 18.5):
        whole.axhline(edge, color="black", linewidth=0.8)
        whole.axvline(edge, color="black", linewidth=0.8)
    whole.add_patch(Rectangle((8.5, 2.5), 5, 3, fill=False, color=plots.GREEN, linewidth=2))
    whole.set(title="Water in def2-SVP, Löwdin basis")
    whole.set_xticks([6.5, 16, 21], "OHH")
    whole.set_yticks([6.5, 16, 21], "OHH")

    block, terms = matrix[[4, 5, 3], 9:14], {}  # PySCF's p is (x, y, z)
    for lam in (1, 2, 3):
        coupling = clebsch_gordan(1, 2, lam).numpy()
        terms[f"{'=' if lam == 1 else '+'} its part with λ = {lam}"] = coupling @ np.tensordot(block, coupling, 2)
    panels = {"The marked block: O 2p with O 3d": block} | terms
    for axes, (title, values) in zip(right.subplots(2, 2).flat, panels.items(), strict=True):
        axes.imshow(np.roll(values, 1, axis=0), **COLORS)
        axes.set(xticks=[], yticks=[])
        axes.set_title(title, fontsize=9)
    return figure


def orbital(model) -> Figure:
    """The level below the HOMO, which lies in the plane of the molecule."""
    x, y = np.meshgrid(np.linspace(-2.2, 2.2, 160), np.linspace(-1.9, 2.1, 160))
    basis = to_mole(WATER, model.theory).eval_gto(
        "GTOval", np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()]) / Bohr
    )
    ours, theirs = (basis @ entry.orbitals[:, 3] for entry in (model.predict(WATER), label([WATER], model.theory)[0]))
    theirs *= np.sign(ours @ theirs)
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = {"Predicted HOMO−1 of water": ours, "Its difference from the converged one": ours - theirs}
    for axes, (title, values) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        levels = np.linspace(-1, 1, 22) * np.abs(values).max()
        filled = axes.contourf(x, y, values.reshape(x.shape), levels, cmap="RdBu_r")
        figure.colorbar(filled, label="atomic units", ticks=levels[[0, -1]], format="%.1g")
        axes.plot(*WATER.positions[[1, 0, 2], :2].T, "o-", color="black", markersize=4, linewidth=1)
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    return figure


def bands(model) -> Figure:
    (reference,) = label(sample_graphene(1, seed=1), model.theory)
    kpoints, distances, corners, names = standard_path(reference.atoms)
    ours, theirs = (
        Hartree * (x.bands(kpoints) - reference.fermi_level) for x in (model.predict(reference.atoms), reference)
    )
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(distances, theirs, color=plots.GREY, linewidth=1)[0].set_label("PySCF")
    axes.plot(distances[::4], ours[::4], "o", color=plots.ORANGE, markersize=2.5)[0].set_label("predicted")
    axes.set_xticks(corners, ["Γ" if name == "G" else name for name in names])
    axes.set(title="A distorted graphene cell that the model has not seen", xlim=(0, distances[-1]), ylim=(-22, 15))
    axes.set(ylabel="energy − Fermi level (eV)")
    axes.legend(loc="lower right")
    return plots.tidy(figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("outputs/figures"))
    folder = parser.parse_args().folder
    water = trained(folder / "water", "+experiment=water", "learning_curve=[25,50,100,200,400,800]")
    graphene = trained(folder / "graphene", "+experiment=graphene")
    figures = {
        "learning-curve": plots.learning_curve(json.loads((water / "metrics.json").read_text())["learning_curve"]),
        "blocks": blocks(nct.load(water / "model.safetensors")),
        "orbital": orbital(nct.load(water / "model.safetensors")),
        "bands": bands(nct.load(graphene / "model.safetensors")),
    }
    FIGURES.mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(FIGURES / f"{name}.png", dpi=100)


if __name__ == "__main__":
    main()
