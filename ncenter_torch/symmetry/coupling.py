"""The Clebsch-Gordan product, from which all higher-order features are built."""

from collections.abc import Iterable, Iterator, Mapping

import torch
from torch import Tensor, nn

from ncenter_torch.symmetry.constants import Constants
from ncenter_torch.symmetry.equivariants import Channels, Equivariants, Irrep, total_channels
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
        tables = {ls: clebsch_gordan(*ls).permute(1, 2, 0).flatten(1) for ls in degrees}  # (m2, μ m1)
        self.coefficients = Constants(tables)

    def forward(self, left: Equivariants, right: Equivariants) -> Equivariants:
        # With the components last, each path is one wide matrix product for each sample.
        left = {a: left[a][..., :count].mT.contiguous() for a, count in self.left.items()}
        right = {b: right[b][..., :count].mT.contiguous() for b, count in self.right.items()}
        coupled = {}
        for irrep in self.channels:
            parts = [self._path(left[a], right[b], (a.lam, b.lam, out.lam)) for a, b, out in self.paths if out == irrep]
            coupled[irrep] = (torch.cat(parts, dim=1) if len(parts) > 1 else parts[0]).mT
        return coupled

    def contracted(self, left: Equivariants, right: Equivariants, weights: Mapping[Irrep, Tensor]) -> Equivariants:
        """Return `forward`'s result times a matrix (channel, output) for some irreps, but form one path at a time."""
        left = {a: left[a][..., :count].contiguous() for a, count in self.left.items()}  # (sample, m1, c1)
        right = {b: right[b][..., :count].mT.contiguous() for b, count in self.right.items()}  # (sample, c2, m2)
        results = {}
        for irrep, weight in weights.items():
            paths = [(a, b) for a, b, out in self.paths if out == irrep]
            n_samples, weight = len(left[paths[0][0]]), weight.to(left[paths[0][0]])
            total = weight.new_zeros(n_samples * irrep.dim, weight.shape[1])
            for (a, b), rows in zip(paths, weight.split([self.left[a] * self.right[b] for a, b in paths]), strict=True):
                # The sum over m1 comes last, since in a square it is the shorter one.
                table = self.coefficients.get((a.lam, b.lam, irrep.lam), weight)  # (m2, μ m1)
                half = (right[b] @ table).unflatten(-1, (-1, a.dim)).transpose(1, 2).flatten(1, 2)  # (sample, μ c2, m1)
                path = half * left[a] if a.dim == 1 else torch.bmm(half, left[a])  # (sample, μ c2, c1)
                total.addmm_(
                    path.view(len(total), -1), rows.unflatten(0, (self.left[a], -1)).transpose(0, 1).flatten(0, 1)
                )
            results[irrep] = total.unflatten(0, (n_samples, -1))
        return results

    def _path(self, left: Tensor, right: Tensor, degrees: tuple[int, int, int]) -> Tensor:
        """Take (sample, c1, m1) and (sample, c2, m2), and return (sample, c1 c2, μ)."""
        if 0 in degrees[:2]:  # a scalar factor only scales the other
            return (left[:, :, None] * right[:, None]).flatten(1, 2)
        half = (right @ self.coefficients.get(degrees, right)).unflatten(-1, (-1, left.shape[-1]))  # (., c2, μ, m1)
        return torch.bmm(left, half.flatten(1, 2).mT).unflatten(-1, half.shape[1:3]).flatten(1, 2)
