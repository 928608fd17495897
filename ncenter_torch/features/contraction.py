"""Fewer channels by principal component analysis, fitted in one streaming pass."""

from typing import Literal

import torch
from torch import Tensor, nn

from ncenter_torch.parts import Float64, Gather, alone
from ncenter_torch.symmetry.equivariants import Channels, Equivariants, at_most

EXACT_UP_TO = 512
"""More channels than this are sketched."""

SMALLEST = 1e-9
"""Components with less than this share of the first one's size are left out."""

Bits = Literal[8, 16, 64]
_ROUNDED = {8: torch.float8_e5m2, 16: torch.float16, 64: torch.float64}


class Contraction(Float64):
    """Mix the channels of each irrep into at most `size`, or `size[irrep]`, which keeps equivariance.

        out[λ μ; c'] = scale Σ_c x[λ μ; c] W^λ[c, c']

    On density coefficients this is the data-optimal radial basis; after a CG iteration it is NICE's
    contraction. Until it is fitted with a `PCA` it passes on the first channels. With `size=None` it keeps
    all channels and a fit only sets the common scale.
    """

    scale: Tensor

    def __init__(self, inputs: Channels, size: int | Channels | None, trainable: bool = False) -> None:
        super().__init__()
        self.inputs = inputs
        if isinstance(size, dict):
            self.channels = {irrep: min(count, size[irrep]) for irrep, count in inputs.items()}
        else:
            self.channels = at_most(inputs, size)
        self.register_buffer("scale", torch.ones((), dtype=torch.float64))
        self.weights = nn.ParameterDict()
        if size is not None:
            for irrep, count in inputs.items():
                identity = torch.eye(count, self.channels[irrep], dtype=torch.float64)
                self.weights[str(irrep)] = nn.Parameter(identity, requires_grad=trainable)

    def forward(self, features: Equivariants) -> Equivariants:
        if not self.weights:
            return {irrep: features[irrep] * self.scale for irrep in self.inputs}
        return {
            irrep: features[irrep].contiguous() @ (self.weights[str(irrep)] * self.scale).to(features[irrep])
            for irrep in self.inputs
        }


class PCA:
    """Fit a `Contraction`: `add` its inputs batch by batch, then `finish`.

    No mean is subtracted, since only scalars could have one. The rows X are reduced to B = Qᵀ X, where Q is an
    orthonormal basis of X Ω, and Ω a fixed projection. BᵀB is Nyström's approximation of XᵀX, in whatever order the
    rows come. That square is never formed, because its rounding would scramble the small components.

    Args:
        bits: the precision to which the components of more than 512 channels are rounded, so that they take little
            room in a file. That only mixes them a little, which the weights of a head can undo.
    """

    def __init__(self, contraction: Contraction, bits: Bits = 64) -> None:
        self.contraction, self.bits = contraction, bits
        self.n_samples, self.squares = 0, torch.zeros_like(contraction.scale, dtype=torch.float64)
        self.probes = {
            irrep: _probe(count, contraction.channels[irrep]).to(contraction.scale.device)
            for irrep, count in contraction.inputs.items()
            if contraction.weights
        }
        self.rows = {irrep: [probe.new_zeros(0, len(probe))] for irrep, probe in self.probes.items()}

    @torch.no_grad()
    def add(self, features: Equivariants) -> None:
        self.n_samples += len(next(iter(features.values()), ()))
        for irrep in self.contraction.inputs:
            rows = features[irrep].flatten(0, 1).double()
            self.squares += torch.linalg.vector_norm(rows) ** 2
            if irrep in self.probes:
                self.rows[irrep].append(rows)
                if sum(map(len, self.rows[irrep])) > 3 * self.probes[irrep].shape[1]:
                    self.rows[irrep] = [_reduced(self.rows[irrep], self.probes[irrep])]

    @torch.no_grad()
    def finish(self, gather: Gather = alone) -> None:
        """Set the weights, and the scale at which a sample's features have a mean square norm of 1."""
        n_samples, squares = map(sum, zip(*gather((self.n_samples, float(self.squares))), strict=True))
        if squares == 0:
            return
        self.contraction.scale.fill_((n_samples / squares) ** 0.5)
        for irrep, probe in self.probes.items():
            by_rank = gather(_reduced(self.rows[irrep], probe).cpu())
            vectors, values, _ = torch.linalg.svd(_reduced([x.to(probe) for x in by_rank], probe).T, False)
            kept = values > SMALLEST * values[0].clamp(min=1e-3 * squares**0.5)
            components = vectors[:, kept][:, : self.contraction.channels[irrep]]
            components = components * components.gather(0, components.abs().argmax(dim=0, keepdim=True)).sign()
            if len(probe) > EXACT_UP_TO:
                components = components.to(_ROUNDED[self.bits])
            self.contraction.weights[str(irrep)].zero_()[:, : components.shape[1]] = components


def _reduced(parts: list[Tensor], probe: Tensor) -> Tensor:
    """Join rows, and return at most as many as the probe has columns."""
    rows = torch.cat(parts)
    return torch.linalg.qr(rows @ probe).Q.T @ rows if len(rows) > probe.shape[1] else rows


def _probe(n_inputs: int, n_outputs: int) -> Tensor:
    """Return Ω with orthonormal columns: the identity if that is affordable, else a seeded random choice."""
    width = 2 * n_outputs + 32
    if n_inputs <= max(width, EXACT_UP_TO):
        return torch.eye(n_inputs, dtype=torch.float64)
    generator = torch.Generator().manual_seed(0)
    return torch.linalg.qr(torch.randn(n_inputs, width, dtype=torch.float64, generator=generator)).Q
