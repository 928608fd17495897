"""Plots of a crystal's bands and density of states."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.units import Hartree
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ncenter_torch.chemistry.results.band_structure import BandStructure
from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.cli.reports.plots import BLUE, GREEN, GREY, ORANGE, tidy
from ncenter_torch.data.kpaths import KPath, standard_path
from ncenter_torch.evaluation.crystals import fermi_level
from ncenter_torch.models.matrix import MatrixModel
from ncenter_torch.orbitals.basis import SHELL_LETTERS
from ncenter_torch.orbitals.kspace import NO_BAND, is_band

log = logging.getLogger(__name__)

MAX_PLOTS, MAX_ORBITALS = 10, 500

WINDOW, _WIDTH = 12.0, 0.15  # eV
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_FERMI_LINE: dict[str, Any] = {"color": GREY, "linewidth": 0.7, "linestyle": "--"}


def plot_files(output: Path, model: MatrixModel, structures: Sequence[Atoms]) -> dict[int, Path]:
    """Return, by index, the files beside `output` for the first crystals that are small enough."""
    crystals = [index for index, atoms in enumerate(structures) if atoms.pbc.any()]
    if not model.with_overlap and model.target not in ("lowdin", "saph"):
        return {}
    chosen = [n for n in crystals if model.basis.n_orbitals(structures[n].numbers) <= MAX_ORBITALS][:MAX_PLOTS]
    if len(chosen) < len(crystals):
        log.info("Bands are plotted for the first %d crystals that have at most %d orbitals.", MAX_PLOTS, MAX_ORBITALS)
    return {index: output.absolute().with_name(f"{output.stem}.bands-{index}.png") for index in chosen}


class Diagram(NamedTuple):
    """Bands along a path, in Hartree. Those of a reference are lined up with them."""

    crystal: ElectronicStructure
    path: KPath
    bands: BandStructure
    fermi_level: float | None
    reference: np.ndarray | None = None

    def shell_weights(self) -> dict[str, np.ndarray]:
        """Return the share (..., k, band) of each element's s, p, d, ... orbitals, if there are weights."""
        if self.bands.weights is None:
            return {}
        shells = np.array([f"{symbol} {letter}" for _, symbol, letter in orbital_labels(self.crystal)])
        return {
            name: self.bands.weights[..., shells == name, :].sum(axis=-2) for name in dict.fromkeys(shells.tolist())
        }


def orbital_labels(crystal: ElectronicStructure) -> list[tuple[int, str, str]]:
    """Return each orbital's atom, element and letter."""
    shells, atoms = crystal.sparse.basis.shells, enumerate(crystal.atoms.numbers.tolist())
    return [(n, chemical_symbols[z], SHELL_LETTERS[l]) for n, z in atoms for l in shells[z] for _ in range(2 * l + 1)]


def band_figure(crystal: ElectronicStructure) -> Figure:
    """The bands along the standard path, and beside them the density of states."""
    path, level = standard_path(crystal.atoms), fermi_level(crystal)
    figure = Figure(figsize=(8, 5), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[3, 1])
    _draw(left, Diagram(crystal, path, crystal.band_structure(path.kpoints), level), WINDOW)
    energies = np.linspace(-WINDOW, WINDOW, 481)
    right.fill_betweenx(
        energies, crystal.dos(energies / Hartree + (level or 0), _WIDTH / Hartree) / Hartree, color=BLUE
    )
    right.set(xlabel="states / eV / cell", xlim=(0, None))
    if level is not None:
        right.axhline(0, **_FERMI_LINE)
    return tidy(figure)


def diagram_figure(diagram: Diagram, window: float | None) -> Figure:
    """The bands, and beside them a panel for each shell's weight. `window` is in eV."""
    weights = diagram.shell_weights()
    figure = Figure(figsize=(6.5 + 2.5 * len(weights), 5), layout="constrained")
    ratios = [2.6] + [1.0] * len(weights)
    first, *others = figure.subplots(1, len(ratios), sharey=True, squeeze=False, width_ratios=ratios)[0]
    _draw(first, diagram, window)
    levels = Hartree * (diagram.bands.energies - (diagram.fermi_level or 0))
    for axes, (name, shares) in zip(others, weights.items(), strict=True):
        distances = np.broadcast_to(diagram.path.distances[:, None], levels.shape[-2:])
        spins = zip(levels, shares, (BLUE, ORANGE), strict=True) if levels.ndim > 2 else [(levels, shares, GREEN)]
        for own, sizes, color in spins:
            axes.scatter(distances, own, 14 * sizes.clip(0, 1), color, linewidths=0)
        _mark_corners(axes, diagram.path)
        axes.set_title(name)
    return tidy(figure)


def _draw(axes: Axes, diagram: Diagram, window: float | None) -> None:
    path, zero = diagram.path, diagram.fermi_level or 0
    jumps = np.flatnonzero(np.diff(path.distances) == 0) + 1

    def lines(energies: np.ndarray, first: np.ndarray, label: str, **style: Any) -> None:
        levels = np.full((len(first), np.ptp(first) + energies.shape[-1]), np.nan)  # a column is one band
        columns = (first - first.min())[:, None] + np.arange(energies.shape[-1])
        np.put_along_axis(levels, columns, np.where(is_band(energies), Hartree * (energies - zero), np.nan), 1)
        drawn = axes.plot(np.insert(path.distances, jumps, np.nan), np.insert(levels, jumps, np.nan, axis=0), **style)
        drawn[0].set_label(label)

    spins = diagram.bands.energies.reshape(-1, *diagram.bands.energies.shape[-2:])
    firsts = diagram.bands.first.reshape(len(spins), -1)
    for n, own in enumerate(() if diagram.reference is None else diagram.reference.reshape(spins.shape)):
        lines(own, firsts[n], "" if n else "reference", color=GREY, linewidth=2.6, alpha=0.5)
    labels = ["spin up", "spin down"] if len(spins) > 1 else ["bands"]
    doubtful = diagram.bands.doubtful.reshape(spins.shape) & is_band(spins)
    for n, (own, color) in enumerate(zip(spins, (BLUE, ORANGE), strict=False)):
        lines(np.where(doubtful[n], NO_BAND, own), firsts[n], labels[n], color=color, linewidth=1)
        if doubtful[n].any():
            lines(own, firsts[n], "" if n else "depends on the threshold", color=color, linewidth=1, linestyle=":")
    if len(spins) > 1 or diagram.reference is not None or doubtful.any():
        axes.legend(loc="upper right")
    if diagram.fermi_level is not None:
        axes.axhline(0, **_FERMI_LINE)
    _mark_corners(axes, path)
    label = "energy (eV)" if diagram.fermi_level is None else "energy − Fermi level (eV)"
    axes.set(title=diagram.crystal.atoms.get_chemical_formula(), ylabel=label)
    if window:
        axes.set_ylim(-window, window)


def _mark_corners(axes: Axes, path: KPath) -> None:
    ticks: dict[float, list[str]] = {}
    for corner, name in zip(path.corners, path.names, strict=True):
        ticks.setdefault(corner, []).append("Γ" if name.upper() in ("G", "GAMMA") else name.translate(_SUBSCRIPTS))
    axes.set_xticks(list(ticks), ["|".join(own) for own in ticks.values()])
    axes.set_xlim(0, path.distances[-1])
