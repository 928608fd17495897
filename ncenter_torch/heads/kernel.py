"""The kernel head: sparse symmetry-adapted Gaussian process regression (SA-GPR)."""

import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from ncenter_torch.errors import InputError
from ncenter_torch.heads.frames import Sector, Sectors
from ncenter_torch.heads.interface import RidgeHead, RidgeSettings, Samples
from ncenter_torch.heads.selection import Reservoir, farthest_points
from ncenter_torch.parts import Float64, Gather, ModulesByName, alone
from ncenter_torch.registry import register
from ncenter_torch.settings import NUMBER, Config, Count, Rule, list_of
from ncenter_torch.structures.batch import Batch
from ncenter_torch.symmetry.blocks import BlockKey, Elements

CANDIDATES_PER_POINT = 3
"""Farthest-point sampling chooses among a random sample of this many times the active set's size."""

Priorities = dict[Elements, Tensor]
"""A random number for each sample. The lowest are candidates for the active set."""

_COEFFICIENTS = Rule(
    "a list of numbers, none negative and not all zero", lambda x: list_of(NUMBER).accepts(x) and min(x) >= 0 and any(x)
)


@dataclass(frozen=True)
class KernelSettings(RidgeSettings):
    """`model=kernel`: sparse kernel regression, block by block."""

    zeta: Annotated[Sequence[float], _COEFFICIENTS] = (1.0, 0.2, 0.04)
    """The coefficients ζ_0, ζ_1, ... of the polynomial."""

    n_active: Count = 500
    """The number of active points for each kind of atom or pair."""

    selection: Literal["fps", "random"] = "fps"
    """How they are chosen: by farthest-point sampling, or at random."""

    linear_term: Literal["exact", "sparse"] = field(default="exact", kw_only=True)
    """Whether the term of ζ_0 has a weight for every feature, or only what the active points span."""

    @classmethod
    def from_config(cls, config: Config | None) -> Self:
        """A dictionary that does not say otherwise means `sparse`, as programs and model files of release 1 do."""
        return super().from_config({"linear_term": "sparse", **(config or {})})


class ActiveSet(Float64):
    """The features of the active points in one sector, and what standardises them."""

    points: Tensor  # (point, component, channel); the rows that no sample fills stay zero
    mean: Tensor
    scale: Tensor  # of the features in the linear kernel, which cannot be centered because they must fade
    spread: Tensor  # of the centered invariants

    def __init__(self, size: int, dim: int, channels: int) -> None:
        super().__init__()
        self.register_buffer("points", torch.zeros(size, dim, channels, dtype=torch.float64))
        self.register_buffer("mean", torch.zeros(channels, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(channels, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(channels, dtype=torch.float64))

    def linear_kernel(self, features: Tensor) -> Tensor:
        """Return k_μμ' as (sample, μ, point, μ')."""
        points = (self.points * self.scale**2).to(features.dtype)
        return (features.contiguous() @ points.flatten(0, 1).T).unflatten(-1, points.shape[:2])

    def standardised(self, invariants: Tensor) -> Tensor:
        return ((invariants - self.mean) * self.spread)[:, 0].to(invariants.dtype)


@register("kernel", KernelSettings)
class KernelHead(RidgeHead):
    """k_μμ'(A, M) = k^λ_μμ'(A, M) Σ_p ζ_p k^0(A, M)^p, between a sample A and the active points M.

    k^0 uses the exchange-symmetric invariants for every block, so that antisymmetry survives its powers.
    They are centered and scaled so that k^0(A, A) is 1 on average.

    The term p = 0 is a linear model. A few active points span only a few of its directions, so with an exact
    `linear_term` the features themselves stand for it, and the points serve the higher powers alone.

    The head has no active points until `fit` has chosen them. The arguments are those of `Head` and `KernelSettings`.
    """

    size_keys = "model.n_active, "

    def __init__(
        self,
        inputs: Mapping[BlockKey, int],
        outputs: Mapping[BlockKey, int],
        cutoff: float,
        zeta: Sequence[float] = KernelSettings.zeta,
        n_active: int = KernelSettings.n_active,
        selection: Literal["fps", "random"] = KernelSettings.selection,
        linear_term: Literal["exact", "sparse"] = "sparse",
        **ridge: Any,
    ) -> None:
        settings = KernelSettings(zeta=zeta, n_active=n_active, selection=selection, linear_term=linear_term, **ridge)
        self.zeta, self.n_active, self.selection = list(zeta), n_active, selection
        self.is_exact = linear_term == "exact" and zeta[0] > 0
        super().__init__(inputs, outputs, cutoff, settings)
        self.n_samples, self.has_points = 2 * CANDIDATES_PER_POINT * n_active, False
        self.register_load_state_dict_post_hook(KernelHead._after_loading)
        scalars = [self.frame.scalar_sector(sector.elements) for sector in self.n_outputs]
        self.sectors = [s for s in dict.fromkeys([*self.n_outputs, *scalars]) if s in self.n_features]
        self.active = ModulesByName({str(s): ActiveSet(n_active, s.dim, self.n_features[s]) for s in self.sectors})

    def width(self, sector: Sector) -> int:
        n_features = self.n_features.get(sector, 0)
        return sector.invariant + self.is_exact * n_features + (self.n_active * sector.dim if n_features else 0)

    def columns(self, features: Sectors, sectors: list[Sector]) -> Sectors:
        if not (self.has_points or self._look_for_points()):
            raise InputError(
                "this KernelHead has no active points yet. Choose them with head.fit([(features(batch), batch)]), "
                "or fit all of it with training.fit_closed_form."
            )
        kinds = dict.fromkeys(sector.elements for sector in sectors)
        factors = {kind: self._polynomial(kind, features[self.frame.scalar_sector(kind)]) for kind in kinds}
        columns = {s: self._kernel(s, features[s], factors[s.elements]) for s in sectors if s in features}
        for sector in columns if self.is_exact else ():
            scale = (self.zeta[0] ** 0.5 * self._active(sector).scale).to(features[sector].dtype)
            columns[sector] = torch.cat([features[sector] * scale, columns[sector]], dim=-1)
        return columns

    @torch.no_grad()
    def fit(self, samples: Samples, known: Collection[Elements] = (), gather: Gather = alone, seed: int = 0) -> None:
        """Choose the active points. The choice does not depend on how the structures are shared out in batches."""
        candidates = (
            (self.frame.split(features, self.rotations(batch), self.inputs), _priorities(batch, known, seed))
            for features, batch in samples
        )
        self.choose_points(candidates, gather)

    @torch.no_grad()
    def choose_points(self, examples: Iterable[tuple[Sectors, Priorities]], gather: Gather = alone) -> None:
        """Choose the active points among the samples with the lowest priorities."""
        size = self.n_active * (CANDIDATES_PER_POINT if self.selection == "fps" else 1)
        pools = {kind: Reservoir[Sector](size) for kind in dict.fromkeys(sector.elements for sector in self.sectors)}
        for sectors, priorities in examples:
            for kind in pools.keys() & priorities.keys():
                pools[kind].add(priorities[kind], {s: sectors[s].cpu() for s in self.sectors if s.elements == kind})
        for kind, own in pools.items():
            pool = Reservoir[Sector](size)
            for of_rank in filter(None, gather(own.samples() if own.rows else None)):
                pool.add(*of_rank)
            if not pool.rows:
                continue
            candidates = {s: values.to(self._active(s).points) for s, values in pool.samples()[1].items()}
            for sector, values in candidates.items():
                active = self._active(sector)
                if sector == self.frame.scalar_sector(kind):
                    active.mean.copy_(values.mean(dim=(0, 1)))
                    active.spread.copy_(self._scale(values - active.mean, values))
                active.scale.copy_(self._scale(values, values))
            scalars = self.frame.scalar_sector(kind)
            chosen = farthest_points(self._active(scalars).standardised(candidates[scalars]), self.n_active)
            for sector, values in candidates.items():
                self._active(sector).points.zero_()[: len(chosen)] = values[chosen]
        self._look_for_points()

    def floats_to_fit(self, sector: Sector) -> int:
        return (self.n_active * sector.dim) ** 2 + self.n_samples * sector.dim * self.n_features.get(sector, 0)

    def penalty_basis(self, sector: Sector) -> Tensor | None:
        """Return K_MM^-1/2 on its numerical range, which turns the solve into a well-conditioned ridge."""
        if sector not in self.n_features:
            return None
        factor = self._polynomial(sector.elements, self._active(self.frame.scalar_sector(sector.elements)).points)
        kernel = self._kernel(sector, self._active(sector).points, factor).flatten(0, 1)
        filled = kernel.diagonal() > 0
        values, vectors = torch.linalg.eigh(kernel[filled][:, filled])
        kept = values > (1e-13 * values[-1:]).clamp(min=1e-20)
        basis = kernel.new_zeros(len(kernel), int(kept.sum()))
        basis[filled] = vectors[:, kept] / values[kept].sqrt()
        return basis

    def _scale(self, centered: Tensor, values: Tensor) -> Tensor:
        """Return the factor of each channel. Floors keep what symmetry makes zero from being blown up."""
        squares = centered.square().mean(dim=(0, 1))
        floor = 1e-12 * values.square().mean(dim=(0, 1)).sum() + 1e-20
        scale = (squares + 1e-8 * squares.mean() + floor) ** (-self.whiten / 2)
        return scale / ((squares + floor) * scale**2).sum().sqrt()

    def _polynomial(self, kind: Elements, invariants: Tensor) -> Tensor:
        active = self._active(self.frame.scalar_sector(kind))
        overlap = active.standardised(invariants) @ active.standardised(active.points).T.to(invariants.dtype)
        total = torch.zeros_like(overlap)
        for coefficient in reversed(self.zeta[1:]):
            total = (total + coefficient) * overlap
        return total if self.is_exact else total + self.zeta[0]

    def _kernel(self, sector: Sector, features: Tensor, polynomial: Tensor) -> Tensor:
        return (self._active(sector).linear_kernel(features) * polynomial[:, None, :, None]).flatten(2)

    def _active(self, sector: Sector) -> ActiveSet:
        return self.active[str(sector)]

    def _look_for_points(self) -> bool:
        """This waits for the device, so the answer is kept."""
        self.has_points = any(active.points.is_meta or bool(active.points.any()) for active in self.active.values())
        return self.has_points

    def _after_loading(self, _: object) -> None:
        self._look_for_points()


def _priorities(batch: Batch, known: Collection[Elements], seed: int) -> Priorities:
    """Return, for the samples of new kinds, random numbers that depend on their own structure alone."""
    positions = batch.positions.detach().float().cpu().split(batch.structure.bincount().tolist())
    seeds, priorities = [zlib.crc32(own.numpy().tobytes()) for own in positions], {}
    for kind in batch.tuples.keys() - set(known):
        counts = batch.owners(kind).bincount(minlength=len(batch)).tolist()
        draws = (np.random.default_rng([seed, own, *kind]).random(n) for own, n in zip(seeds, counts, strict=True))
        priorities[kind] = torch.from_numpy(np.concatenate(list(draws)))
    return priorities
