"""From a path or a SMILES to checked structures."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from ase import Atoms
from ase.io.formats import UnknownFileTypeError

from ncenter_torch.chemistry.checks import examine
from ncenter_torch.chemistry.periodicity import settled
from ncenter_torch.chemistry.plausibility import WARNED
from ncenter_torch.chemistry.state import respell_state, states_charge, states_spin
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data.formats import deeph, recognise, schnorb
from ncenter_torch.data.formats.xyz import parse_xyz
from ncenter_torch.data.storage.layout import is_dataset, require_file
from ncenter_torch.data.structures.ase_files import read_with_ase, take_computed_moments, take_computed_state
from ncenter_torch.data.structures.mol2 import parse_mol2
from ncenter_torch.data.structures.molfiles import parse_sdf
from ncenter_torch.data.structures.npz import read_npz
from ncenter_torch.data.structures.paths import files_in, is_glob, uncompressed
from ncenter_torch.data.structures.pdb import parse_pdb
from ncenter_torch.data.structures.refusals import cause_of_refusal, stand_in
from ncenter_torch.data.structures.smiles import from_smiles, parse_smi
from ncenter_torch.data.structures.text import read_text
from ncenter_torch.errors import InputError, about

_PARSERS: dict[str, Callable[[str], Iterator[Atoms]]] = {
    **dict.fromkeys([".xyz", ".extxyz", ".txt"], parse_xyz),
    **dict.fromkeys([".pdb", ".ent"], parse_pdb),
    ".mol2": parse_mol2,
    **dict.fromkeys([".sdf", ".sd", ".mol"], parse_sdf),
    **dict.fromkeys([".smi", ".smiles"], parse_smi),
}

Doubts = dict[str, list[str]]  # what is unlikely -> the structures of which it is


def read_structures(path: str | Path, theory: Theory | None = None) -> list[Atoms]:
    """Return the checked molecules and crystals of a structure file, a folder or glob of them, or a file with matrices.

    However a file states a charge or a spin, they are `info["charge"]` and `info["spin"]`, the unpaired electrons.
    The orbitals of a `theory` for crystals help to tell those from molecules in a box.
    """
    structures, doubts = read_with_doubts(path, theory)
    _warn(doubts)
    return structures


def read_with_doubts(
    path: str | Path, theory: Theory | None = None, tolerant: bool = False
) -> tuple[list[Atoms], Doubts]:
    """Read as `read_structures` does, but leave the warnings to a caller who may know the positions to be in Bohr.

    If `tolerant`, a molecule that is refused becomes a `stand_in`, as long as its file can be read on.
    """
    doubts: Doubts = {}
    if (folders := deeph.folders_in(Path(path).expanduser())) and not all(map(deeph.has_hamiltonian, folders)):
        return [settled(deeph.read_structure(folder), theory) for folder in folders], doubts
    if _has_other_matrices(path):
        from ncenter_torch.data.convert.sources import read_source  # loads torch

        return read_source(path).structures(), doubts  # the matrices vouch for the length unit
    path = Path(path).expanduser()
    if path.is_dir() or is_glob(path):
        return [atoms for file in files_in(path) for atoms in _one_of_many(file, doubts, theory, tolerant)], doubts
    if is_dataset(require_file(path)):
        from ncenter_torch.data.dataset import read  # loads torch

        return read(path).structures(), doubts
    return _read_file(path, doubts, theory, tolerant), doubts


def given_structures(
    path: str | None, smiles: str | None, theory: Theory | None = None, tolerant: bool = False
) -> tuple[str, list[Atoms]]:
    """Return what messages call the input of a command, and its structures."""
    if path is not None and smiles is None:
        structures, doubts = read_with_doubts(path, theory, tolerant)
        _warn(doubts)
        return path, structures
    if path is not None or smiles is None:
        raise InputError(f"set either structures=... or smiles=...{', but not both' * (path is not None)}.")
    source = f"smiles={smiles}"
    with about(source):
        atoms = from_smiles(smiles)
    structures = _checked([atoms], source, doubts := {})
    _warn(doubts)
    return source, structures


def _has_other_matrices(path: str | Path) -> bool:
    contents = recognise(path)
    return contents is not None and contents.format != schnorb.FORMAT  # which ASE reads


def _one_of_many(file: Path, doubts: Doubts, theory: Theory | None, tolerant: bool) -> list[Atoms]:
    if _has_other_matrices(file) or is_dataset(file):
        raise InputError(f"{file} holds matrices, so it must be named alone, and not by a folder or a glob.")
    try:
        structures = _read_file(require_file(file), doubts, theory, tolerant)
    except InputError as error:
        if not tolerant:
            raise
        return [stand_in(error, uncompressed(file).stem)]
    for atoms in structures:
        atoms.info.setdefault("name", uncompressed(file).stem)
        if cause := cause_of_refusal(atoms):
            atoms.info |= stand_in(InputError(f"{file}: {cause}"), atoms.info["name"]).info
    return structures


def _read_file(path: Path, doubts: Doubts, theory: Theory | None, tolerant: bool) -> list[Atoms]:
    structures = []
    try:
        for atoms in _frames(path, tolerant):
            own = atoms if cause_of_refusal(atoms) else _with_its_state(atoms, theory)
            if not tolerant and (cause := cause_of_refusal(own)):
                raise InputError(cause)
            structures.append(own)
    except UnknownFileTypeError:
        raise InputError(f"{path} is not a known kind of structure file, such as .xyz, .sdf or .pdb.") from None
    except InputError as error:
        raise InputError(f"structure {len(structures)} of {path}: {error}") from None
    except Exception as error:  # ASE's readers raise all kinds
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{path} is truncated, damaged or not a structure file ({cause}).") from None
    if not structures:
        raise InputError(f"{path} holds no structures.")
    _warn_of_xtb_files(path, structures)
    return _checked(structures, str(path), doubts, tolerant)


def _with_its_state(atoms: Atoms, theory: Theory | None) -> Atoms:
    """Return a molecule or a crystal with the charge and the spins that its file gives, or else a `stand_in`."""
    try:
        own = settled(atoms, theory)
        (take_computed_moments if own.pbc.any() else take_computed_state)(own, getattr(atoms.calc, "results", {}))
    except InputError as error:
        return stand_in(error, atoms.info.get("name", ""))
    return own


def _warn_of_xtb_files(path: Path, structures: list[Atoms]) -> None:
    """xtb keeps the state in hidden files of a folder, which do not say to which structure they belong."""
    for name, key, is_stated in ((".CHRG", "charge", states_charge), (".UHF", "spin", states_spin)):
        file = path.parent / name
        if file.is_file() and read_text(file).strip() not in ("", "0") and not all(map(is_stated, structures)):
            warnings.warn(f"{file} is ignored. If it applies to {path.name}, state the {key} there.", stacklevel=1)


def _frames(path: Path, tolerant: bool) -> Iterable[Atoms]:
    suffix = uncompressed(path).suffix.lower()
    if tolerant and _PARSERS.get(suffix) is parse_xyz:  # it reads all frames before it gives the first
        return parse_xyz(read_text(path), stand_in)
    if suffix in _PARSERS:
        return _PARSERS[suffix](read_text(path))
    return read_npz(path) if suffix == ".npz" else read_with_ase(path)


def _checked(structures: list[Atoms], source: str, doubts: Doubts, tolerant: bool = False) -> list[Atoms]:
    for index, atoms in enumerate(structures):
        if cause_of_refusal(atoms):
            continue
        name = f"structure {index} of {source}"
        try:
            doubt = examine(atoms)
        except InputError as error:
            if not tolerant:
                raise InputError(f"{name}: {error}") from None
            structures[index] = stand_in(error, atoms.info.get("name", ""))
            continue
        respell_state(atoms)
        if doubt:
            atoms.info[WARNED] = doubt
            doubts.setdefault(doubt, []).append(name)
    return structures


def _warn(doubts: Doubts) -> None:
    for doubt, (first, *others) in doubts.items():
        warnings.warn(f"{first}{f', and {len(others)} more' * bool(others)}: {doubt}", stacklevel=3)
