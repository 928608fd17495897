"""The Clebsch-Gordan product, from which all higher-order features are built."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn

from ncenter_torch.symmetry.constants import Constants
from ncenter_torch.symmetry.equivariants import Channels, Equivariants, Irrep, concatenate, total_channels
from ncenter_torch.symmetry.harmonics import clebsch_gordan


def products(left: Irrep, right: Irrep) -> Iterator[Irrep]:
    """Yield the irreps in left ⊗ right, whose parity is σ = σ1 σ2 (-1)^(l1+l2+λ)."""
    for lam in range(abs(left.lam - right.lam), left.lam + right.lam + 1):
        yield Irrep(lam, left.sigma * right.sigma * (-1) ** (left.lam + right.lam + lam))


class CGProduct(nn.Module):
    """Couple every channel of one set of equivariants with every channel of another, sample by sample.

        out[λ μ; l1 l2 c1 c2] = Σ ⟨l1 m1; l2 m2|λ μ⟩ left[l1 m1; c1] right[l2 m2; c2]

    The output's channels run over `paths`, then c1, then c2.

    Args:
        left, right: the channels of the two factors. A wider input contributes its leading channels.
        irreps: the outputs to compute; None for all.
        square: both factors are the same, so that l1 > l2 would repeat l1 < l2 and is left out.

    >>> vectors = {Irrep(1): torch.ones(5, 3, 2)}
    >>> product = CGProduct({Irrep(1): 2}, {Irrep(1): 2})
    >>> {str(irrep): tuple(values.shape) for irrep, values in product(vectors, vectors).items()}
    {'0+': (5, 1, 4), '1-': (5, 3, 4), '2+': (5, 5, 4)}
    """

    def __init__(
        self, left: Channels, right: Channels, irreps: Iterable[Irrep] | None = None, square: bool = False
    ) -> None:
        super().__init__()
        wanted = None if irreps is None else set(irreps)
        self.paths = [
            (a, b, out)
            for a in sorted(left)
            for b in sorted(right)
            for out in products(a, b)
            if (wanted is None or out in wanted) and not (square and a > b)
        ]
        self.left = {a: left[a] for a, _, _ in self.paths}
        self.right = {b: right[b] for _, b, _ in self.paths}
        self.channels = total_channels({out: left[a] * right[b]} for a, b, out in self.paths)
        degrees = {(a.lam, b.lam, out.lam) for a, b, out in self.paths}
        self.coefficients = Constants({ls: clebsch_gordan(*ls).transpose(1, 2).flatten(1) for ls in degrees})

    def forward(self, left: Equivariants, right: Equivariants) -> Equivariants:
        return concatenate(
            {out: self._path(left[a][..., : self.left[a]], right[b][..., : self.right[b]], a, b, out)}
            for a, b, out in self.paths
        )

    def _path(self, left: Tensor, right: Tensor, a: Irrep, b: Irrep, out: Irrep) -> Tensor:
        if a.lam == 0 or b.lam == 0:  # a scalar factor only scales the other
            return (left.unsqueeze(-1) * right.unsqueeze(-2)).flatten(-2)
        coefficients = self.coefficients.get((a.lam, b.lam, out.lam), left)  # (m1, μ m2)
        half = (left.mT @ coefficients).unflatten(-1, (out.dim, b.dim)).transpose(1, 2)  # (sample, μ, c1, m2)
        full = torch.bmm(half.flatten(1, 2), right)  # (sample, μ c1, c2)
        return full.view(len(left), out.dim, left.shape[-1] * right.shape[-1])
