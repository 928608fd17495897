"""The paper's N-center features of a batch, from the density to the symmetrised blocks."""

import copy
from collections.abc import Collection, Iterable, Iterator
from itertools import combinations, combinations_with_replacement
from typing import Self

import torch
from ase.data import covalent_radii
from torch import Tensor

from ncenter_torch.errors import InputError
from ncenter_torch.features.centers import TupleFeatures
from ncenter_torch.features.contraction import PCA, Bits
from ncenter_torch.features.correlations import (
    ByOrder,
    Correlations,
    KeptPowers,
    LambdaByOrder,
    Nu,
    Order,
    PairNu,
    Powers,
    by_order,
)
from ncenter_torch.features.density import Density, GaussianExpansion, GaussianSettings
from ncenter_torch.features.interface import Features, reusable
from ncenter_torch.parts import Gather, ModulesByName, alone
from ncenter_torch.settings import Config, check, under
from ncenter_torch.structures.batch import Batch
from ncenter_torch.symmetry.blocks import BlockKey, Blocks, Elements, exchanges, select, symbols
from ncenter_torch.symmetry.equivariants import (
    Equivariants,
    at_most,
    concatenate,
    irreps_up_to,
    total_channels,
)


def all_keys(elements: Iterable[int], lambda_max: int, n_centers: int = 2) -> list[BlockKey]:
    """Return the keys of all atoms, pairs, ... of these elements, with both parities up to `lambda_max`."""
    heaviest_first = sorted(set(map(int, elements)), reverse=True)
    kinds = [kind for n in range(n_centers) for kind in combinations_with_replacement(heaviest_first, n + 1)]
    return [BlockKey(k, eta, irrep) for k in kinds for eta in exchanges(k) for irrep in irreps_up_to(lambda_max)]


class NCenterFeatures(Features):
    """Density correlations of atoms, pairs and triples, of all orders up to ν, as `Blocks`.

        atoms: ρ_i^⊗ν        pairs: ρ_i^⊗ν ⊗ g_ij        triples: ρ_i^⊗ν ⊗ g_ij ⊗ g_ik

    A setting that is given by order takes a list whose last entry repeats, or one value for all orders;
    None keeps everything. Keys that these settings cannot reach, such as ν=1 pseudotensors on atoms, are
    missing from `channels` and from the result. Call `fit` before use if any setting contracts.

    Args:
        keys: the blocks to compute; see `all_keys`.
        density: the arguments of `GaussianExpansion` for the neighbour density.
        pair: the same for the Gaussians of the second and third center. Its cutoff limits the pairs.
        nu, pair_nu: the highest order on atoms, and on pairs and triples.
        lambda_max: for ν = 1, 2, ..., the highest λ that enters an order and that it passes on; None for l_max.
        channels: for ν = 1, 2, ..., the principal components kept. ν=1 is the data-optimal radial basis.
        product_channels: for ν = 2, 3, ..., how many leading channels of each factor enter the product.
        pair_channels: for ν = 1, 2, ..., how many leading channels of an atom enter its pairs.
        pair_radial: for ν = 0, 1, ..., how many data-optimal radial functions the added centers have.
        trainable: let gradient training change the contractions.
        elements: the elements of the density, if there are more than `keys` mention.
        component_bits: the precision of the principal components of wide products; see `PCA`.

    >>> from ase.build import molecule
    >>> from ncenter_torch.symmetry import Irrep
    >>> features = NCenterFeatures(all_keys([1, 8], lambda_max=1), density={"n_max": 2, "l_max": 1})
    >>> blocks = features(Batch.from_structures([molecule("H2O")], cutoff=4.0))
    >>> blocks[BlockKey((8, 1), 0, Irrep(1, -1))].shape
    torch.Size([2, 3, 16])
    """

    def __init__(
        self,
        keys: Iterable[BlockKey],
        density: Config | None = None,
        pair: Config | None = None,
        nu: int = 2,
        pair_nu: int = 1,
        lambda_max: LambdaByOrder = None,
        channels: ByOrder = None,
        product_channels: ByOrder = None,
        pair_channels: ByOrder = None,
        pair_radial: ByOrder = None,
        trainable: bool = False,
        elements: Iterable[int] = (),
        component_bits: Bits = 64,
    ) -> None:
        check("component_bits", component_bits, Bits)
        check("nu", nu, Nu)
        check("pair_nu", pair_nu, PairNu)
        with under("density"):
            of_density = GaussianSettings.from_config(density)
        with under("pair"):
            of_pair = GaussianSettings.from_config({**(density or {}), **(pair or {})})
        super().__init__({}, of_density.cutoff, of_pair.cutoff)
        wanted = dict.fromkeys(keys)
        kinds = list(dict.fromkeys(key.elements for key in wanted))
        self.n_centers, self.component_bits = max(map(len, kinds)), component_bits
        self.nu, self.pair_nu = nu, pair_nu if self.n_centers > 1 else 0
        self.density = Density({*elements, *(z for kind in kinds for z in kind)}, **vars(of_density))
        self.expansion = GaussianExpansion(**vars(of_pair))

        n, l_max = max(nu, self.pair_nu), max(self.density.channels).lam
        orders = list(
            map(
                Order,
                [l_max if lam is None else lam for lam in by_order("lambda_max", lambda_max, n, LambdaByOrder)],
                by_order("channels", channels, n),
                [None, *by_order("product_channels", product_channels, n - 1)],
                by_order("pair_channels", pair_channels, n),
            )
        )
        self.atoms = ModulesByName[Correlations]()
        for element in self.density.elements:
            own = list(select(wanted, (element,)))
            correlations = Correlations(self.density.channels, orders, own, nu, self.pair_nu, trainable)
            self.atoms[symbols((element,))] = correlations
            total = total_channels(correlations.channels[:nu])
            self.channels |= {BlockKey((element,), 0, irrep): total[irrep] for irrep in own if irrep in total}

        powers = [
            at_most(shape, order.pair_channels, order.lambda_max)
            for shape, order in zip(correlations.channels[: self.pair_nu], orders, strict=False)
        ]
        radial, carried = by_order("pair_radial", pair_radial, self.pair_nu + 1), irreps_up_to(orders[0].lambda_max)
        self.tuples = ModulesByName[TupleFeatures]()
        for kind in (kind for kind in kinds if len(kind) > 1):
            own_keys = [key for key in wanted if key.elements == kind]
            features = TupleFeatures(own_keys, self.expansion.channels, powers, radial, carried, trainable)
            self.tuples[symbols(kind)] = features
            self.channels |= features.channels

    def forward(self, batch: Batch) -> Blocks:
        """Return the blocks of the kinds of atoms, pairs and triples that the batch contains."""
        if self.n_centers > batch.n_centers or (self.n_centers > 1 and self.pair_cutoff > batch.pair_cutoff):
            raise InputError(f"the batch needs n_centers={self.n_centers} and pair_cutoff={self.pair_cutoff}.")
        return self._blocks(batch, {z: self._atoms(z)(density) for z, density in self.densities(batch).items()})

    def in_pieces(self, pieces: Iterable[Batch]) -> Iterator[tuple[Blocks, Batch]]:
        """Yield each of `Batch.pieces` with its blocks. Of the atoms, only what enters their pairs is kept."""
        kept = KeptPowers()
        for piece in pieces:
            ((kind, tuples),) = piece.tuples.items()
            if len(kind) == 1:
                powers = self._atoms(kind[0])(self.density.around(piece, tuples.atoms[:, 0]))
                kept.add(kind[0], powers[: self.pair_nu])
                yield self._blocks(piece, {kind[0]: powers}), piece
            else:
                yield self._blocks(piece, kept.joined()), piece

    def _blocks(self, batch: Batch, powers: Powers) -> Blocks:
        blocks: Blocks = {}
        for kind, tuples in batch.tuples.items():
            if len(kind) == 1:
                wanted = select(self.channels, kind)
                orders = ({k: x for k, x in power.items() if k in wanted} for power in powers[kind[0]][: self.nu])
                blocks |= {BlockKey(kind, 0, irrep): x for irrep, x in concatenate(orders).items()}
            elif symbols(kind) in self.tuples:
                points, rows = batch.points(tuples), batch.rows[tuples.atoms]
                blocks |= self.tuples[symbols(kind)](self.expansion, points, [powers[z] for z in kind], rows)
        return blocks

    @torch.no_grad()
    def fit(self, batches: Iterable[Batch], known: Collection[Elements] = (), gather: Gather = alone) -> None:
        """Fit the contractions to structures, with one pass over `batches` for each order.

        Those of the `known` kinds stay as they are.
        """
        batches = reusable(batches, gather)
        radial = {
            name: PCA(features.radial) for name, features in self.tuples.items() if features.elements not in known
        }
        for batch in batches:
            for kind, tuples in batch.tuples.items():
                if symbols(kind) in radial:
                    for first, second in combinations(batch.points(tuples).unbind(dim=1), 2):
                        radial[symbols(kind)].add(self.expansion(second - first))
        for pca in radial.values():
            pca.finish(gather)

        for done in range(max(self.nu, self.pair_nu)):
            new = (z for z in self.density.elements if (z,) not in known)
            fits = {z: PCA(self._atoms(z).contractions[done], self.component_bits) for z in new}
            for batch in batches if fits else ():
                for z, density in self.densities(batch).items():
                    if z in fits:
                        fits[z].add(self._atoms(z).next_order(density, self._atoms(z)(density, done)))
            for pca in fits.values():
                pca.finish(gather)

    def floats_per_sample(self, kind: Elements) -> int:
        raw = [each.inputs for each in self._atoms(kind[0]).contractions] if len(kind) == 1 else []
        return super().floats_per_sample(kind) + sum(k.dim * count for shape in raw for k, count in shape.items())

    def inherit(self, old: Self) -> None:
        """To the atoms that are known, a neighbour of a new element at first looks like the one closest in size."""
        old = copy.deepcopy(old)
        for correlations in old.atoms.values():
            for weight in correlations.contractions[0].weights.values():
                weight.data = _with_new_elements(weight.data, old.density.elements, self.density.elements)
        super().inherit(old)

    def _atoms(self, element: int) -> Correlations:
        return self.atoms[symbols((element,))]

    def densities(self, batch: Batch) -> dict[int, Equivariants]:
        """Return the density coefficients of each element's atoms."""
        density = self.density(batch)
        return {
            kind[0]: {irrep: values.index_select(0, tuples.atoms[:, 0]) for irrep, values in density.items()}
            for kind, tuples in batch.tuples.items()
            if len(kind) == 1
        }


def _with_new_elements(weights: Tensor, old: list[int], new: list[int]) -> Tensor:
    """Take the weights (element × n, channel) of a density's contraction."""
    nearest = [min(old, key=lambda known: (abs(covalent_radii[known] - covalent_radii[z]), known != z)) for z in new]
    return weights.unflatten(0, (len(old), -1))[[old.index(element) for element in nearest]].flatten(0, 1)
