"""Structures that come with their overlap, for a model to predict the Hamiltonian."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data.convert.importing import Importer
from ncenter_torch.data.formats import deeph
from ncenter_torch.errors import InputError, about
from ncenter_torch.orbitals.basis import Basis


def read_overlaps(path: str | Path, basis: Basis, theory: Theory) -> Iterator[ElectronicStructure]:
    """Yield the overlaps of DeepH folders, which need no Hamiltonian and no info.json, in a model's basis."""
    if not (folders := deeph.folders_in(Path(path).expanduser())):
        raise InputError(f"{path} is not a DeepH folder, with a POSCAR and an overlap.h5.")
    valence = {z: basis.n_electrons([z]) for z in basis.shells if basis.counts([z])}
    for folder in folders:
        record, notation = deeph.read_overlap(folder, basis.shells), replace(deeph.notation_of(folder), unit="hartree")
        importer = Importer(theory, notation, "overlap", assumed=["convention"], valence=valence)
        with about(record.name):
            entry = importer.block_entry(replace(record, fermi_level=None))
        yield entry
