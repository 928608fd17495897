"""The kernel head: sparse symmetry-adapted Gaussian process regression (SA-GPR)."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ncenter_torch.errors import InputError, require_choice, require_count
from ncenter_torch.features.contraction import Gather, alone
from ncenter_torch.heads.frames import Sector, Sectors
from ncenter_torch.heads.linear import LinearHead
from ncenter_torch.heads.selection import Reservoir, farthest_points
from ncenter_torch.symmetry.blocks import BlockKey, Elements

CANDIDATES_PER_POINT = 3
"""Farthest-point sampling chooses among a random sample of this many times the active set's size."""

Tickets = dict[Elements, Tensor]
"""A random number for each sample. If it does not depend on the batch, neither does the active set."""


class ActiveSet(nn.Module):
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


class KernelHead(LinearHead):
    """k_μμ'(A, M) = k^λ_μμ'(A, M) Σ_p ζ_p k^0(A, M)^p, between a sample A and the active points M.

    k^0 uses the exchange-symmetric invariants for every block, so that antisymmetry survives its powers.
    They are centered and scaled so that k^0(A, A) is 1 on average. Other arguments are `LinearHead`'s.

    Args:
        zeta: the coefficients ζ_0, ζ_1, ... of the polynomial.
        n_active: the number of active points for each kind of atom or pair.
        selection: `fps` for farthest-point sampling, or `random`.
    """

    def __init__(
        self,
        inputs: Mapping[BlockKey, int],
        outputs: Mapping[BlockKey, int],
        cutoff: float,
        zeta: Sequence[float] = (1.0, 0.2, 0.04),
        n_active: int = 500,
        selection: str = "fps",
        **linear: Any,
    ) -> None:
        require_count("n_active", n_active)
        require_choice("selection", selection, ("fps", "random"))
        numbers = isinstance(zeta, Sequence) and all(isinstance(z, int | float) and z >= 0 for z in zeta)
        if not numbers or not any(zeta):
            raise InputError(f"zeta is {zeta!r}, but must be a list of numbers, none negative and not all zero.")
        self.zeta, self.n_active, self.selection = list(zeta), n_active, selection
        super().__init__(inputs, outputs, cutoff, **linear)
        scalars = [self.frame.scalar_sector(sector.elements) for sector in self.n_outputs]
        self.sectors = [s for s in dict.fromkeys([*self.n_outputs, *scalars]) if s in self.n_features]
        self.active = nn.ModuleDict({str(s): ActiveSet(n_active, s.dim, self.n_features[s]) for s in self.sectors})

    def width(self, sector: Sector) -> int:
        return sector.invariant + (self.n_active * sector.dim if sector in self.n_features else 0)

    def columns(self, features: Sectors, sectors: list[Sector]) -> Sectors:
        kinds = dict.fromkeys(sector.elements for sector in sectors)
        factors = {kind: self._polynomial(kind, features[self.frame.scalar_sector(kind)]) for kind in kinds}
        return {s: self._kernel(s, features[s], factors[s.elements]) for s in sectors if s in features}

    @torch.no_grad()
    def choose_points(self, examples: Iterable[tuple[Sectors, Tickets]], gather: Gather = alone) -> None:
        """Choose the active points among the samples with the lowest tickets."""
        size = self.n_active * (CANDIDATES_PER_POINT if self.selection == "fps" else 1)
        pools = {kind: Reservoir(size) for kind in dict.fromkeys(sector.elements for sector in self.sectors)}
        for sectors, tickets in examples:
            for kind in pools.keys() & tickets.keys():
                pools[kind].add(tickets[kind], {s: sectors[s].cpu() for s in self.sectors if s.elements == kind})
        for kind, own in pools.items():
            pool = Reservoir(size)
            for part in filter(None, gather(own.samples() if own.parts else None)):
                pool.add(*part)
            if not pool.parts:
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
        total = torch.full_like(overlap, self.zeta[-1])
        for coefficient in reversed(self.zeta[:-1]):
            total = total * overlap + coefficient
        return total

    def _kernel(self, sector: Sector, features: Tensor, polynomial: Tensor) -> Tensor:
        return (self._active(sector).linear_kernel(features) * polynomial[:, None, :, None]).flatten(2)

    def _active(self, sector: Sector) -> Any:
        return self.active[str(sector)]
