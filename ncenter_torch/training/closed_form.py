"""Fitting a linear or kernel head by ridge regression, in a few streaming passes over the data."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ncenter_torch.heads.frames import Sector, Sectors
from ncenter_torch.models.model import Model
from ncenter_torch.symmetry.blocks import Elements
from ncenter_torch.training.examples import Examples
from ncenter_torch.training.memory import plan_passes
from ncenter_torch.training.progress import track
from ncenter_torch.training.ridge import Ridge, Solution

Weights = dict[Sector, Solution]


@torch.no_grad()
def fit_closed_form(
    examples: Examples,
    parts: Sequence[list[int]],
    counts: Counter[Elements],
    known: Collection[Elements],
    seed: int,
    spare: bool = False,
) -> list[Weights]:
    """Return what to add to the head's weights to fit each part of the examples, for the kinds in `counts`.

    Each part begins with the one before it, and an example is added to the sums only once. The n-th is in
    fold n mod 3. The `known` kinds have weights already, towards which their penalty pulls. With `spare`,
    each solution also has the weights of a fit that leaves out the first fold.
    """
    head = examples.model.head
    fits: list[Weights] = [{} for _ in parts]
    for kinds in plan_passes(examples.model, counts):
        _prepare_head(examples, parts[-1], [kind for kind in kinds if kind not in known], seed)
        problems = {sector: _Problem(examples, sector) for sector in head.n_outputs if sector.elements in kinds}
        for weights, done, part in zip(fits, [[], *parts], parts, strict=False):
            new = range(len(done), len(part))
            folds = [[part[n] for n in new if n % head.folds == fold] for fold in range(head.folds)]
            chunks = [(fold, chunk) for fold, indices in enumerate(folds) for chunk in examples.chunks(indices)]
            for fold, chunk in track(chunks, "Summing features"):
                for sector, (rows, targets) in design_and_targets(examples, chunk, kinds, bool(known)).items():
                    problems[sector].add(rows, targets, fold)
            weights |= _solve(problems, head.regulariser, spare)
    return fits


@torch.no_grad()
def intercepts(examples: Examples, parts: Sequence[list[int]], kinds: Sequence[Elements], seed: int) -> list[Weights]:
    """Return the start of plain gradient training: intercepts, and the scales of inputs and outputs."""
    _prepare_head(examples, parts[-1], kinds, seed)
    sums: dict[Sector, Any] = {}
    fits: list[Weights] = []
    for done, part in zip([[], *parts], parts, strict=False):
        for chunk in examples.chunks(part[len(done) :] if kinds else []):
            for sector, (x, y) in design_and_targets(examples, chunk, kinds).items():
                terms = len(x), x.square().sum(dim=0), y.square().sum(dim=0), (x[:, :1].sum(dim=1) @ y)
                sums[sector] = [total + term for total, term in zip(sums.get(sector, [0] * 4), terms, strict=True)]
        fits.append({})
        for sector, (count, xx, yy, xy) in sums.items():
            weight = xx.new_zeros(len(xx), len(yy))
            if sector.invariant:
                weight[0] = xy / (xx[0] + 1e-30)
                yy = (yy - weight[0] * xy).clamp(min=0)
            input_rms = ((xx + 1e-4 * xx.mean() + 1e-12) / count).sqrt()
            fits[-1][sector] = Solution(weight, input_rms, (yy / count).sqrt())
    return fits


@torch.no_grad()
def add_to(model: Model, weights: Weights, least_error: float = 1e-12) -> None:
    """Put a fit into the model. Gradient steps will be in proportion to its error, or to `least_error`."""
    for sector, (weight, input_rms, residual_rms, _) in weights.items():
        input_scale = (input_rms * len(input_rms) ** 0.5).clamp(min=1e-30)
        model.head.add_weights(sector, weight, input_scale, residual_rms + least_error)


def without_first_fold(weights: Weights) -> Weights:
    return {s: fit._replace(weights=fit.without_first) for s, fit in weights.items() if fit.without_first is not None}


def _prepare_head(examples: Examples, indices: list[int], kinds: Sequence[Elements], seed: int) -> None:
    model = examples.model

    def features() -> Iterator[Sectors]:
        for chunk in track(list(examples.chunks(indices if kinds else [])), "Choosing active points"):
            batch = examples.batch(chunk).only(kinds)
            own = {key: values for key, values in model.features(batch).items() if key.elements in kinds}
            yield model.head.frame.split(own, model.head.rotations(batch))

    model.head.prepare(features(), torch.Generator().manual_seed(seed))


def design_and_targets(
    examples: Examples, chunk: Sequence[int], kinds: Sequence[Elements], remainder: bool = False
) -> dict[Sector, tuple[Tensor, Tensor]]:
    """Return the rows of X and Y that these examples add to each sector of these kinds.

    With `remainder`, Y is what the model as it stands leaves unexplained.
    """
    model = examples.model
    batch = examples.batch(chunk) if remainder else examples.batch(chunk).only(kinds)
    rotations = model.head.rotations(batch)
    features = model.features(batch)
    design = model.head.design(features, batch, rotations)
    blocks = examples.targets(chunk, batch)
    if remainder:
        blocks = {key: blocks[key] - values for key, values in model.head(features, batch).items()}
    targets = model.head.frame.split(blocks, rotations)
    return {s: (design[s].flatten(0, 1), targets[s].flatten(0, 1)) for s in design if s.elements in kinds}


class _Problem:
    """The ridge regression of one sector, in the basis in which its penalty is |w|²."""

    def __init__(self, examples: Examples, sector: Sector) -> None:
        head = examples.model.head
        self.basis, self.whiten = head.penalty_basis(sector), head.whiten
        if self.basis is not None:
            self.basis = torch.block_diag(torch.eye(int(sector.invariant)).to(self.basis), self.basis)
            self.whiten = 0.0  # the kernel has whitened its features already
        self.width = head.width(sector)
        n_inputs = self.width if self.basis is None else self.basis.shape[1]
        self.ridge = Ridge(n_inputs, head.n_outputs[sector], head.folds, sector.invariant)

    def add(self, rows: Tensor, targets: Tensor, fold: int) -> None:
        self.ridge.add(rows if self.basis is None else rows.to(self.basis) @ self.basis, targets, fold)

    def solve(self, penalty: float | None, floor: float, spare: bool) -> Solution:
        solution = self.ridge.solve(penalty, self.whiten, floor, spare)
        if self.basis is None:
            return solution
        others = None if solution.without_first is None else self.basis @ solution.without_first
        return Solution(self.basis @ solution.weights, self.basis.new_ones(self.width), solution.residual_rms, others)


def _solve(problems: dict[Sector, _Problem], penalty: float | None, spare: bool) -> Weights:
    filled = {sector: problem for sector, problem in problems.items() if sum(problem.ridge.counts)}
    largest: dict[Elements, float] = {}
    for sector, problem in filled.items():
        largest[sector.elements] = max(largest.get(sector.elements, 0), float(problem.ridge.squares().sum()))
    return {s: filled[s].solve(penalty, 1e-6 * largest[s.elements], spare) for s in track(list(filled), "Solving")}
