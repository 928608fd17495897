"""Datasets: structures with one matrix each, read from an HDF5 file when they are needed."""

import operator
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import overload

from ase import Atoms

from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.data.storage.layout import is_dataset, require_file
from ncenter_torch.data.storage.reading import DatasetFile
from ncenter_torch.data.storage.writing import write
from ncenter_torch.errors import about

__all__ = ["Dataset", "is_dataset", "read", "write"]


class Dataset(Sequence[ElectronicStructure]):
    """A lazy sequence of entries, made by `read` or `label`. It can be pickled and used in loader workers."""

    def __init__(self, file: DatasetFile, rows: Sequence[int], source: str, indices: Sequence[int]) -> None:
        self._file, self._rows, self._source = file, rows, source
        self.path, self.basis, self.theory, self.target = file.path, file.basis, file.theory, file.target
        self.indices = indices
        """Where each entry stands in the file or list that the user gave."""

    def __len__(self) -> int:
        return len(self._rows)

    @overload
    def __getitem__(self, index: int) -> ElectronicStructure: ...

    @overload
    def __getitem__(self, index: slice) -> "Dataset": ...

    def __getitem__(self, index: int | slice) -> "ElectronicStructure | Dataset":
        if isinstance(index, slice):
            return self.subset(range(len(self))[index])
        row = self._rows[self._checked(index)]
        with about(self.name(index)):
            matrix, overlap = self._file.matrices(row)
        energy, level, threshold = (self._file.number(x, row) for x in ("energy", "fermi_level", "overlap_threshold"))
        fields = self._file.atoms(row), matrix, self.target, self.basis, self.theory, energy, overlap
        return ElectronicStructure(*fields, known_fermi_level=level, overlap_threshold=threshold)

    def __repr__(self) -> str:
        level = f"{self.theory.method}/{self.theory.basis}"
        return f"<Dataset: {len(self)} structures of {self._source}, {self.target}, {level}>"

    def structures(self) -> list[Atoms]:
        """Return the structures without reading any matrix."""
        return [self._file.atoms(row) for row in self._rows]

    def original_rows(self) -> tuple[list[int], int]:
        """Return each entry's row in the file that was converted, and how many rows that had, skipped ones included."""
        return self._file.original_rows[list(self._rows)].tolist(), self._file.n_original_rows

    def subset(self, indices: Iterable[int]) -> "Dataset":
        """Return these entries, in this order, without reading them."""
        chosen = [self._checked(index) for index in indices]
        return Dataset(self._file, [self._rows[n] for n in chosen], self._source, [self.indices[n] for n in chosen])

    def name(self, index: int) -> str:
        """Return what messages call an entry, such as "structure 12 of water.h5"."""
        return f"structure {self.indices[self._checked(index)]} of {self._source}"

    def _checked(self, index: int) -> int:
        index = operator.index(index)
        if not -len(self) <= index < len(self):
            raise IndexError(f"there is no entry {index} among these {len(self)} structures of {self._source}.")
        return index


def read(path: str | Path) -> Dataset:
    """Open a dataset file. Its matrices are read one at a time, on indexing."""
    file = DatasetFile(require_file(path))
    return Dataset(file, range(len(file)), str(path), range(len(file)))


def structures_of(entries: Sequence[ElectronicStructure]) -> list[Atoms]:
    """Return the structures of a dataset or of a list, reading no matrix."""
    return entries.structures() if isinstance(entries, Dataset) else [entry.atoms for entry in entries]


def name_of(entries: Sequence[ElectronicStructure], index: int) -> str:
    return entries.name(index) if isinstance(entries, Dataset) else f"structure {index}"
