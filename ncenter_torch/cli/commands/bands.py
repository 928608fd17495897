"""`ncenter bands`: one crystal in, its bands along a path out."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase.geometry import find_mic
from ase.units import Hartree

from ncenter_torch.chemistry.results.band_structure import SPARSE_FROM, BandStructure
from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.cli.config.compose import Job
from ncenter_torch.cli.data import open_source
from ncenter_torch.cli.outputs import model_file, output_file, write_figure
from ncenter_torch.cli.reports.bands import WINDOW, Diagram, diagram_figure, orbital_labels
from ncenter_torch.cli.reports.tables import write_table
from ncenter_torch.data.convert.overlaps import read_overlaps
from ncenter_torch.data.convert.valence import checked_valence
from ncenter_torch.data.dataset import is_dataset
from ncenter_torch.data.formats import deeph
from ncenter_torch.data.kpaths import KPath, read_k_path, standard_path
from ncenter_torch.data.storage.layout import CUSTOM_BASIS, require_file
from ncenter_torch.data.structures import read_structures
from ncenter_torch.data.structures.paths import is_glob
from ncenter_torch.errors import InputError, about
from ncenter_torch.evaluation import crystals
from ncenter_torch.files import atomic
from ncenter_torch.models.file import load
from ncenter_torch.models.matrix import MatrixModel
from ncenter_torch.orbitals.kspace import NO_BAND, is_band
from ncenter_torch.training.progress import track

log = logging.getLogger(__name__)

LARGE_CELL = {"n_points": 30, "n_bands": 40}


def run(job: Job) -> None:
    settings, output = job.settings, output_file(job)
    if output.suffix.lower() not in ((".npz",) if settings["vectors"] else (".npz", ".csv")):
        raise InputError(f"output must end in .npz, or without vectors=true in .csv, unlike {output}.")
    plot = output_file(job, output.with_suffix(".png"))
    name, folders = (
        f"structure {settings['index']} of {settings['structures']}",
        deeph.folders_in(Path(settings["structures"])),
    )
    crystal, reference = _crystals(settings, folders, name)
    with about(name):
        if not crystal.is_crystal:
            raise InputError("it is a molecule, which has levels and no bands. `ncenter predict` gives those.")
        defaults = LARGE_CELL if crystal.sparse.shape[-1] > SPARSE_FROM else {}
        folder = folders[settings["index"]] if folders else None
        path = _path(settings, crystal, folder)
        if settings["n_points"] is None and len(path.kpoints) > defaults.get("n_points", np.inf):
            path = _path(settings | {"n_points": defaults["n_points"]}, crystal, folder)
        settings = settings | {"n_bands": settings["n_bands"] or defaults.get("n_bands")}
        diagram = _diagram(settings, crystal, reference, path)

    if output.suffix.lower() == ".csv":
        write_table(output, _rows(diagram), settings["overwrite"])
    else:
        with atomic(output, settings["overwrite"]) as temporary, temporary.open("wb") as file:
            np.savez(file, **_arrays(diagram, settings["vectors"]))
    is_whole = settings["n_bands"] is None and diagram.fermi_level is not None
    write_figure(plot, diagram_figure(diagram, settings["window_ev"] or (WINDOW if is_whole else None)))
    print(f"Wrote {diagram.bands.energies.shape[-1]} bands at {len(path.kpoints)} k-points to {output} and {plot}")
    _summarise(diagram)


def _crystals(
    settings: dict[str, Any], folders: list[Path], name: str
) -> tuple[ElectronicStructure, ElectronicStructure | None]:
    """Return what is to be solved, and what it is to be compared with."""
    path, index = settings["structures"], settings["index"]
    if not (Path(path).is_dir() or is_glob(path)):
        require_file(path)
    has_matrices = all(map(deeph.has_hamiltonian, folders)) if folders else is_dataset(path)
    reference = _stored(settings["reference"], index, settings) if settings["reference"] else None
    if settings["model"] is None:
        if not has_matrices:
            raise InputError(f"{path} has no Hamiltonian, so set model=... to predict one.")
        return _stored(path, index, settings), reference
    model = load(model_file(settings["model"]))
    if not isinstance(model, MatrixModel):
        raise InputError(f"{settings['model']} predicts a property, and no Hamiltonian.")
    reference = reference or (_stored(path, index, settings) if has_matrices else None)
    if folders and settings["overlap"] == "given":
        (given,) = read_overlaps(_one_of(folders, index, path), model.basis, model.theory)
        predicted = model.predict_from(given, name)
    else:
        predicted = model.predict(_one_of(read_structures(path, model.theory), index, path), [name])
    return _with_valence(predicted, checked_valence(settings["valence"])), reference


def _with_valence(crystal: ElectronicStructure, valence: dict[int, int]) -> ElectronicStructure:
    if not valence:
        return crystal
    if crystal.theory.basis != CUSTOM_BASIS:
        raise InputError(f"valence is for another code's basis, but the model's is {crystal.theory.basis}.")
    known = {z: crystal.basis.n_electrons([z]) for z in crystal.basis.counted or ()}
    return replace(crystal, basis=crystal.basis.with_valence(known | valence))


def _stored(path: str, index: int, settings: dict[str, Any]) -> ElectronicStructure:
    if (dataset := open_source(path, Theory(), valence=settings["valence"]).dataset) is None:
        raise InputError(f"{path} has no Hamiltonian.")
    return _one_of(dataset, 0 if len(dataset) == 1 and path != settings["structures"] else index, path)


def _one_of(items: Any, index: int, source: str) -> Any:
    if index >= len(items):
        raise InputError(f"index is {index}, but {source} has {len(items)} structures, counted from 0.")
    return items[index]


def _path(settings: dict[str, Any], crystal: ElectronicStructure, folder: Path | None) -> KPath:
    chosen = settings["kpath"]
    file = Path(chosen) if chosen else folder and folder / "K_PATH"
    if file and file.is_file():
        return read_k_path(file, crystal.atoms, settings["n_points"])
    return standard_path(crystal.atoms, settings["n_points"] or 240, chosen)


def _diagram(
    settings: dict[str, Any], crystal: ElectronicStructure, reference: ElectronicStructure | None, path: KPath
) -> Diagram:
    if reference is not None:
        _require_alike(crystal, reference)
    n_bands, energy = settings["n_bands"], None if settings["energy_ev"] is None else settings["energy_ev"] / Hartree
    if crystal.sparse.shape[-1] > SPARSE_FROM and crystal.known_fermi_level is None and energy is None:
        log.info(
            "Looking for the Fermi level among %d bands. With energy_ev this is left out.", crystal.sparse.shape[-1]
        )
    level = None if energy is not None and crystal.sparse.shape[-1] > SPARSE_FROM else crystals.fermi_level(crystal)
    with_vectors = settings["vectors"] or settings["weights"]
    progress = partial(track, description="Solving")
    bands = crystal.band_structure(path.kpoints, n_bands, energy, settings["threshold"], with_vectors, progress)
    bands = bands if settings["weights"] else replace(bands, weights=None)
    if reference is None:
        return Diagram(crystal, path, bands, level)
    theirs = _same_bands(reference, bands, settings["threshold"])
    shift = crystals.band_shift(theirs, bands.energies, level)
    return Diagram(crystal, path, bands, level, np.where(is_band(theirs), theirs - shift, NO_BAND))


def _require_alike(crystal: ElectronicStructure, reference: ElectronicStructure) -> None:
    if not reference.is_crystal or reference.sparse.shape != crystal.sparse.shape:
        raise InputError(
            f"its matrices have the shape {crystal.sparse.shape}, but the reference's {reference.sparse.shape}."
        )
    ours, theirs = crystal.atoms, reference.atoms
    periodic = ours.pbc & theirs.pbc
    is_same = len(ours) == len(theirs) and np.allclose(ours.cell[periodic], theirs.cell[periodic], atol=0.01)
    moves = ours.positions - theirs.positions if is_same else None
    if moves is None or find_mic(moves - moves[0], ours.cell, periodic)[1].max() > 0.01:
        log.warning("the reference has other positions or another cell, so the differences are not only errors.")


def _same_bands(reference: ElectronicStructure, bands: BandStructure, threshold: float | None) -> np.ndarray:
    """Return the reference's energies of the bands with these numbers, or `NO_BAND` for those that it lacks."""
    count, is_large = bands.energies.shape[-1], reference.sparse.shape[-1] > SPARSE_FROM
    progress = partial(track, description="Solving the reference")
    theirs = reference.band_structure(bands.kpoints, 2 * count if is_large else None, None, threshold, False, progress)
    columns = (bands.first - theirs.first)[..., None] + np.arange(count)
    inside = columns.clip(0, theirs.energies.shape[-1] - 1)
    return np.where(columns == inside, np.take_along_axis(theirs.energies, inside, axis=-1), NO_BAND)


def _rows(diagram: Diagram) -> Iterator[dict[str, Any]]:
    """Yield a row for each spin, k-point and band."""
    path, bands, weights = diagram.path, diagram.bands, diagram.shell_weights()
    for place in zip(*np.nonzero(is_band(bands.energies)), strict=True):
        *spin, k, band = map(int, place)
        row: dict[str, Any] = {"spin": ("up", "down")[spin[0]]} if spin else {}
        row |= {"k": k, "distance": path.distances[k], **dict(zip(("k1", "k2", "k3"), path.kpoints[k], strict=True))}
        row |= {"band": int(bands.first[place[:-1]]) + band, "energy_ev": Hartree * bands.energies[place]}
        if diagram.fermi_level is not None:
            row["from_fermi_level_ev"] = Hartree * (bands.energies[place] - diagram.fermi_level)
        if diagram.reference is not None:
            row["reference_ev"] = Hartree * diagram.reference[place] if is_band(diagram.reference[place]) else None
        row["doubtful"] = int(bands.doubtful[place])
        yield row | {f"weight_{name.replace(' ', '_')}": own[place] for name, own in weights.items()}


def _arrays(diagram: Diagram, with_vectors: bool) -> dict[str, Any]:
    arrays = diagram.path._asdict() | vars(diagram.bands) | {"fermi_level": diagram.fermi_level}
    arrays |= {"reference": diagram.reference, "vectors": diagram.bands.vectors if with_vectors else None}
    if with_vectors or diagram.bands.weights is not None:
        arrays["orbitals"] = [f"{atom} {symbol} {letter}" for atom, symbol, letter in orbital_labels(diagram.crystal)]
    return {key: value for key, value in arrays.items() if value is not None}


def _summarise(diagram: Diagram) -> None:
    bands, level = diagram.bands, diagram.fermi_level
    energies, doubtful = bands.energies, bands.doubtful & is_band(bands.energies)
    named = (f"{name} ({', '.join(f'{x:.3g}' for x in k.round(6) + 0)})" for name, k in diagram.path.named().items())
    print(f"The path's points are {', '.join(named) or 'not named'}.")
    if level is not None:
        print(f"The Fermi level is at {Hartree * level:.3f} eV.")
    elif not diagram.crystal.knows_electrons:
        print("Its electrons are not known, so there is no Fermi level. Give them as in valence={Mo:14,Te:6}.")
    near = is_band(energies) if level is None else crystals.near_fermi_level(energies, level)
    if diagram.reference is not None and (near := near & is_band(diagram.reference)).any():
        which = "The bands" if level is None else "Within 5 eV of it, the bands"
        errors = 1000 * Hartree * np.abs(energies - diagram.reference)[near]
        sizes = f"{errors.mean():.1f} meV on average and {errors.max():.1f} meV at most"
        print(f"{which} differ from the reference by {sizes}, after a common shift.")
    if doubtful.any():
        lowest = Hartree * (energies[doubtful].min() - (level or 0))
        side = "below" if lowest < 0 else "above"
        log.warning(
            "some bands depend on the overlap threshold of %.2g, the lowest %s. They are marked as doubtful.",
            bands.threshold,
            f"at {lowest:.1f} eV" if level is None else f"{abs(lowest):.1f} eV {side} the Fermi level",
        )
