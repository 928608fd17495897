"""A model is features, a head and a target."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar, overload

import numpy as np
import torch
from ase import Atoms
from torch import Tensor, nn

from ncenter_torch.chemistry.periodicity import settled
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data.labelling.calculations import n_features
from ncenter_torch.errors import InputError, about
from ncenter_torch.features.interface import FeatureSettings, Request
from ncenter_torch.heads.interface import HeadSettings
from ncenter_torch.models import scope
from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.orbitals.sparse import Matrix
from ncenter_torch.registry import settings_for
from ncenter_torch.settings import Config
from ncenter_torch.structures.batch import Batch
from ncenter_torch.symmetry.blocks import BlockKey, Blocks, Elements

if TYPE_CHECKING:
    from ncenter_torch.chemistry.molecule import Mole

FLOATS_PER_BATCH = 16_000_000
"""Structures are processed in batches whose features have about this many numbers."""

FUSED_GAIN = 8
"""A head that is fused with its features never forms the widest, and takes batches this many times as large."""

Prediction = TypeVar("Prediction")


class Layout(Protocol):
    """The two-way map between a target's arrays and its blocks."""

    channels: dict[BlockKey, int]
    n_centers: int

    def to_blocks(self, arrays: Sequence[Any], batch: Batch, /) -> Blocks: ...
    def from_blocks(self, blocks: Blocks, batch: Batch, /) -> list[Tensor]: ...


def part_settings(
    features: FeatureSettings | Config | str | None, head: HeadSettings | Config | str | None
) -> tuple[FeatureSettings, HeadSettings]:
    """Return the checked settings of a model's two parts."""
    of_features = settings_for(FeatureSettings, "features", features, "density")
    return of_features, settings_for(HeadSettings, "model", head, "linear")


class Model(nn.Module, Generic[Prediction]):
    """What all models share. `forward` takes a `Batch` and returns the target's `Blocks`.

    Args:
        layout: the map between the target's dense arrays and its blocks.
        kinds: the atoms, pairs and triples that the training structures had.
        features, head: the settings of these two, as in a config.
        fields: the electric fields of the training structures.
        basis: the orbitals of integral features.
        n_spins: 2 if the target and the integrals have a matrix for each spin.
    """

    target: str
    theory: Theory | None = None
    like: Tensor  # has the dtype and the device of the batches

    def __init__(
        self,
        layout: Layout,
        kinds: Iterable[Elements],
        features: Config,
        head: Config,
        fields: Iterable[Sequence[float]] = ((0.0, 0.0, 0.0),),
        basis: Basis | None = None,
        n_spins: int = 1,
    ) -> None:
        super().__init__()
        self.layout, self.kinds, self.n_spins = layout, sorted(kinds), n_spins
        self.elements = sorted({element for kind in self.kinds for element in kind})
        self.fields = [list(map(float, field)) for field in fields]
        self.settings: dict[str, Any] = {
            "kinds": self.kinds, "features": dict(features), "head": dict(head), "fields": self.fields
        }  # fmt: skip
        self.register_buffer("like", torch.zeros((), dtype=torch.float64, device="cpu"), persistent=False)

        of_features, of_head = part_settings(features, head)
        self.served = scope.all_kinds(self.kinds) if of_head.serves_any_pair else self.kinds
        self.level, self.is_built_in = of_features.level, of_features.is_built_in and of_head.is_built_in
        n_matrices = n_spins * n_features(self.level) if self.level else 0
        request = Request(
            partial(of_head.useful_keys, layout.channels),
            self.elements,
            basis,
            n_matrices,
            getattr(layout, "basis", None),
        )
        with about("features"):
            self.features = of_features.build(request)
        with about("model"):
            self.head = of_head.build(self.features, layout.channels, request)
        self.features.n_centers = layout.n_centers  # also where no training structure had such a tuple
        self.train_in(torch.float64)
        if not self.is_built_in:
            self.register_load_state_dict_pre_hook(_resize_buffers)

        self.sees_field = self.features.sees_field
        if not self.sees_field and np.any(self.fields) and not of_features.gives_blocks:
            raise InputError(
                f"features={of_features.name} cannot see the field of the structures. Use features=density."
            )
        if not self.sees_field and len(self.fields) > 1:
            raise InputError("the structures are in different fields, which takes features.field_order=1.")
        if not self.sees_field and np.any(self.fields) and self.head.equivariant:
            raise InputError("the structures are in a field: set features.field_order=1 or model.frame=fixed.")

    def forward(self, batch: Batch) -> Blocks:
        scope.require_kinds(batch.tuples, self.served, self.features)
        return self.head(self.features(batch), batch)

    @overload
    def predict(self, structures: Atoms, names: Sequence[str] | None = None) -> Prediction: ...

    @overload
    def predict(self, structures: Iterable[Atoms], names: Sequence[str] | None = None) -> list[Prediction]: ...

    def predict(self, structures: "Atoms | Mole | Iterable[Atoms | Mole]", names: Sequence[str] | None = None) -> Any:
        """Predict for an `ase.Atoms` or a PySCF `Mole`; a list of them gives a list.

        `names` says how errors refer to each structure.
        """
        if isinstance(structures, Atoms) or hasattr(structures, "atom_coords"):
            return self.predict([structures], names or ["the structure"])[0]  # type: ignore[list-item]
        checked = self.check(structures, names)
        training = [module for module in self.modules() if module.training] if not self.is_built_in else []
        try:
            for module in training:  # a user's part may have dropout, or running means
                module.training = False
            return self._predict(checked, names or [f"structure {index}" for index in range(len(checked))])
        finally:
            for module in training:
                module.training = True

    def check(self, structures: "Iterable[Atoms | Mole]", names: Sequence[str] | None = None) -> list[Atoms]:
        """Refuse what this model cannot serve. Return copies, in which a molecule has left its box."""
        checked, unseen = [], dict[Elements, str]()
        for index, structure in enumerate(structures):
            with about(name := names[index] if names else f"structure {index}"):
                atoms = structure if isinstance(structure, Atoms) else self._from_mole(structure)
                atoms = settled(atoms, self.theory).copy()
                self._require_elements(atoms)
                self._check(atoms)
                scope.require_field(atoms, self.fields, self.sees_field)
                if scope.may_have_other_kinds(self.as_seen(atoms), self.kinds, self.features.n_centers):
                    scope.require_kinds(kinds := self.geometry([atoms]).tuples, self.served, self.features)
                    unseen |= {kind: name for kind in kinds if kind not in self.kinds and kind not in unseen}
            checked.append(atoms)
        scope.warn_of_unseen(unseen)
        return checked

    def as_seen(self, atoms: Atoms) -> Atoms:
        """Return a structure with the atomic numbers that the features and the head get."""
        return atoms

    def geometry(self, structures: Sequence[Atoms]) -> Batch:
        """Return a batch with the model's cutoffs, dtype and device."""
        cutoffs = self.features.cutoff, self.features.pair_cutoff
        return Batch.from_structures(list(map(self.as_seen, structures)), *cutoffs, self.features.n_centers).to(
            self.like
        )

    def batch(self, structures: Sequence[Atoms], integrals: Sequence[np.ndarray] | None = None) -> Batch:
        """Return the batch that `forward` needs. Any integrals are computed, unless they are given."""
        return self.geometry(structures)

    def chunks(
        self, structures: Sequence[Atoms], indices: Iterable[int] | None = None, floats: int = FLOATS_PER_BATCH
    ) -> Iterator[list[int]]:
        """Group the structures, or those at `indices`, into batches of a bounded size."""
        cost = [0] * self.features.n_centers
        for kind in self.kinds:
            cost[len(kind) - 1] = max(cost[len(kind) - 1], self.floats_per_sample(kind))
        chunk: list[int] = []
        total = 0.0
        for index in range(len(structures)) if indices is None else indices:
            n = len(structures[index])
            neighbours = 200 if structures[index].pbc.any() else min(n - 1, 100)
            size = sum(each * n * (neighbours / 2) ** k for k, each in enumerate(cost))
            if chunk and total + size > floats:
                yield chunk
                chunk, total = [], 0
            chunk.append(index)
            total += size
        if chunk:
            yield chunk

    def floats_per_sample(self, kind: Elements) -> int:
        """Return about how many numbers one atom, pair or triple takes on its way through `forward`."""
        return self.features.floats_per_sample(kind) + self.head.floats_per_sample(kind)

    @torch.no_grad()
    def values(self, molecules: Sequence[Atoms], integrals: Sequence[np.ndarray] | None = None) -> Sequence[Matrix]:
        """Return the head's dense arrays, with no baseline added, for structures that have been checked."""
        values: list[np.ndarray] = []
        fused = self.head.fused_with(self.features) if molecules else None
        forward: Callable[[Batch], Blocks] = fused or self
        for chunk in self.chunks(molecules, floats=FLOATS_PER_BATCH * (FUSED_GAIN if fused else 1)):
            given = None if integrals is None else [integrals[index] for index in chunk]
            batch = self.batch([molecules[index] for index in chunk], given)
            values += [x.double().numpy(force=True) for x in self.layout.from_blocks(forward(batch), batch)]
        return values

    def train_in(self, dtype: torch.dtype) -> None:
        """Give a dtype to the batches, and to the weights that gradient descent fits."""
        self.like = self.like.to(dtype)
        self.features.train_in(dtype)
        self.head.train_in(dtype)

    def has_frozen_inputs(self) -> bool:
        """Say whether the first stage of the head can be computed once for all epochs."""
        ridge, frozen = self.head.closed_form, not any(p.requires_grad for p in self.features.parameters())
        return frozen and ridge is self.head and ridge.keeps_encoded and not ridge.replaces()

    def forget_calibration(self) -> None:
        """Drop what describes the weights as they were, before they are trained on."""

    def n_rows(self, element: int) -> int:
        """Return the rows that one atom adds to the target's arrays."""
        return 1

    def _from_mole(self, mol: "Mole") -> Atoms:
        if not hasattr(mol, "atom_coords"):
            raise InputError(f"it is a {type(mol).__name__}, not an ase.Atoms or a PySCF Mole.")
        from ncenter_torch.chemistry.molecule import from_mole  # loads PySCF

        return from_mole(mol)

    def _require_elements(self, atoms: Atoms) -> None:
        scope.require_kinds(((z,) for z in set(atoms.numbers.tolist())), self.kinds, self.features)

    def _check(self, atoms: Atoms) -> None:
        raise NotImplementedError

    def _predict(self, structures: list[Atoms], names: Sequence[str]) -> list[Prediction]:
        raise NotImplementedError


def _resize_buffers(model: nn.Module, state: dict[str, Tensor], prefix: str, *_: object) -> None:
    """The `fit` of a user's part may have given its buffers other shapes than its constructor does."""
    for name, buffer in model.named_buffers():
        if prefix + name in state and state[prefix + name].shape != buffer.shape:
            buffer.data = buffer.new_empty(state[prefix + name].shape)
