"""Many structures of different sizes as flat tensors."""

from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ncenter_torch.errors import InputError
from ncenter_torch.moved import renamed_fields
from ncenter_torch.structures.tuples import find_pairs, find_tuples
from ncenter_torch.symmetry.blocks import Elements


class Tuples(NamedTuple):
    """A list of atoms (N=1), pairs (N=2) or triples (N=3)."""

    atoms: Tensor
    """(tuple, N): positions in the batch."""

    shifts: Tensor
    """(tuple, N, 3): the cell that each atom is in."""


@renamed_fields(rank="rows", seats="neighbour_index", n_seats="max_neighbours")
@dataclass(eq=False)  # Lightning cannot cast a frozen one, but treat it as that
class Batch:
    """The atoms of several structures, their neighbours, and their pairs and triples sorted by element.

    >>> from ase.build import molecule
    >>> batch = Batch.from_structures([molecule("H2O"), molecule("H2")], cutoff=4.0)
    >>> {elements: len(tuples.atoms) for elements, tuples in batch.tuples.items()}
    {(1,): 4, (8,): 1, (1, 1): 2, (8, 1): 2}
    """

    numbers: Tensor  # (atom,)
    positions: Tensor  # (atom, 3), Å
    structure: Tensor  # (atom,): the structure that each atom belongs to
    cells: Tensor  # (structure, 3, 3)
    fields: Tensor  # (structure, 3): a uniform electric field, atomic units
    rows: Tensor  # (atom,): the row of each atom in tuples[(its element,)]
    neighbours: Tuples  # for the density: every pair within `cutoff`, and then all of them reversed
    neighbour_index: Tensor  # (neighbour,): numbers the neighbours of each atom from 0
    max_neighbours: int
    tuples: dict[Elements, Tuples]  # each set of atoms within `pair_cutoff` once, heaviest element first
    cutoff: float
    pair_cutoff: float
    n_centers: int
    periodic: bool  # whether any shift is not zero
    matrices: Tensor | None = None  # (matrix, element): see `with_matrices`

    @classmethod
    def from_structures(
        cls, structures: Sequence[Atoms], cutoff: float, pair_cutoff: float | None = None, n_centers: int = 2
    ) -> "Batch":
        """Build a float64 batch with tuples of up to `n_centers` atoms. `pair_cutoff` defaults to `cutoff`."""
        if not len(structures):
            raise InputError("a batch needs at least one structure.")
        pair_cutoff = cutoff if pair_cutoff is None else pair_cutoff
        pairs, shifts, vectors = find_pairs(structures, max(cutoff, pair_cutoff if n_centers > 1 else 0))
        numbers = np.concatenate([atoms.numbers for atoms in structures]).astype(np.int64)
        near = np.flatnonzero(np.einsum("px,px->p", vectors, vectors) < cutoff**2)
        neighbours, neighbour_index = _both_ways(pairs.take(near, axis=0), shifts.take(near, axis=0))

        tuples, rows = {}, np.empty_like(numbers)
        for members, cells in find_tuples(numbers, pairs, shifts, vectors, pair_cutoff, n_centers):
            kinds = np.ravel_multi_index(tuple(numbers[members].T), (128,) * members.shape[1])
            for kind in np.unique(kinds):
                own = np.flatnonzero(kinds == kind)
                tuples[tuple(numbers[members[own[0]]].tolist())] = _tuples(members[own], cells[own])
                if members.shape[1] == 1:
                    rows[own] = np.arange(len(own))
        applied = [atoms.info.get("field", (0, 0, 0)) for atoms in structures]
        return cls(
            numbers=torch.from_numpy(numbers),
            positions=torch.from_numpy(np.concatenate([atoms.positions for atoms in structures])),
            structure=torch.from_numpy(np.repeat(np.arange(len(structures)), list(map(len, structures)))),
            cells=torch.from_numpy(np.stack([atoms.cell.array for atoms in structures])),
            fields=torch.from_numpy(np.array(applied, dtype=np.float64)),
            rows=torch.from_numpy(rows),
            neighbours=neighbours,
            neighbour_index=torch.from_numpy(neighbour_index),
            max_neighbours=int(neighbour_index.max(initial=0)) + 1,
            tuples=tuples,
            cutoff=cutoff,
            pair_cutoff=pair_cutoff,
            n_centers=n_centers,
            periodic=bool(shifts.any()),
        )

    def __len__(self) -> int:
        return len(self.cells)

    def points(self, tuples: Tuples) -> Tensor:
        """Return the positions (tuple, N, 3) of the centers, differentiable in positions and cells."""
        points = self.positions.index_select(0, tuples.atoms.flatten()).unflatten(0, tuples.atoms.shape)
        if not self.periodic:
            return points
        return points + tuples.shifts.to(points.dtype) @ self.cells[self.structure[tuples.atoms[:, 0]]]

    def vectors(self, pairs: Tuples) -> Tensor:
        """Return the vectors (pair, 3) from the first atom to the second."""
        first, second = self.points(pairs).unbind(dim=1)
        return second - first

    def owners(self, kind: Elements) -> Tensor:
        """Return the structure of each atom, pair or triple of a kind."""
        return self.structure[self.tuples[kind].atoms[:, 0]]

    def only(self, kinds: Container[Elements]) -> "Batch":
        """Return the batch without its other pairs and triples. All atoms stay."""
        kept = {key: value for key, value in self.tuples.items() if len(key) == 1 or key in kinds}
        return replace(self, tuples=kept)

    def pieces(self, sizes: Mapping[Elements, int]) -> Iterator["Batch"]:
        """Yield the batch with a few tuples of one kind at a time: as many as `sizes` says, and the atoms first."""
        for kind in sorted(self.tuples.keys() & sizes.keys(), key=lambda kind: (len(kind), kind)):
            for piece in zip(*(column.split(sizes[kind]) for column in self.tuples[kind]), strict=True):
                yield replace(self, tuples={kind: Tuples(*piece)})

    def with_positions(self, positions: Tensor) -> "Batch":
        """Return the batch with other positions, such as ones that need gradients. The pairs stay."""
        return replace(self, positions=positions)

    def with_matrices(self, stacks: Sequence[Tensor | np.ndarray]) -> "Batch":
        """Return the batch with what integral features read: (matrix, orbital, orbital) for each structure."""
        flat = torch.cat([torch.as_tensor(stack).flatten(1) for stack in stacks], dim=1)
        return replace(self, matrices=flat.to(self.positions))

    def to(
        self,
        device: torch.device | str | int | torch.dtype | Tensor | None = None,
        dtype: torch.dtype | None = None,
        non_blocking: bool = False,
    ) -> "Batch":
        """Return the batch on another device or in another dtype, given as to `Tensor.to`. Indices stay integers."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        elif isinstance(device, Tensor):
            dtype, device = device.dtype, device.device
        if dtype is not None and not dtype.is_floating_point:
            raise InputError(f"a batch holds real numbers, so it cannot take the dtype {dtype}.")

        def move(tensor: Tensor) -> Tensor:
            return tensor.to(device, dtype if tensor.is_floating_point() else None, non_blocking)

        return replace(self, **tree_map_only(Tensor, move, vars(self)))


def _both_ways(pairs: np.ndarray, shifts: np.ndarray) -> tuple[Tuples, np.ndarray]:
    """Return the pairs followed by their reverses, and for each how many before it have the same first atom."""
    atoms, cells = np.concatenate([pairs, pairs[:, ::-1]]), np.zeros((2, len(pairs), 2, 3), dtype=np.int64)
    cells[0, :, 1], cells[1, :, 1] = shifts, -shifts
    counts, index = np.bincount(atoms[:, 0]), np.empty(len(atoms), dtype=np.int64)
    index[np.argsort(atoms[:, 0], kind="stable")] = np.arange(len(atoms)) - np.repeat(counts.cumsum() - counts, counts)
    return _tuples(atoms, cells.reshape(-1, 2, 3)), index


def _tuples(atoms: np.ndarray, shifts: np.ndarray) -> Tuples:
    return Tuples(torch.from_numpy(atoms), torch.from_numpy(shifts))
