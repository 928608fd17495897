"""Fitting a linear or kernel head by ridge regression, in a few streaming passes over the data."""

from collections import Counter
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ncenter_torch.heads.frames import Sector, Sectors
from ncenter_torch.symmetry.blocks import Elements
from ncenter_torch.training.examples import Examples
from ncenter_torch.training.memory import plan_passes
from ncenter_torch.training.progress import track
from ncenter_torch.training.ridge import Ridge, Solution

Weights = dict[Sector, Solution]


@torch.no_grad()
def fit_closed_form(examples: Examples, sizes: Sequence[int], counts: Counter[Elements], seed: int) -> list[Weights]:
    """Return the head's weights for the first n examples, for each n in the rising `sizes`.

    Each example is added to the sums once, however many sizes it serves. Structure n is in fold n mod 3.
    """
    head = examples.model.head
    fits: list[Weights] = [{} for _ in sizes]
    for kinds in plan_passes(examples.model, counts):
        head.prepare(features_by_sector(examples, sizes[-1], kinds), torch.Generator().manual_seed(seed))
        problems = {sector: _Problem(examples, sector) for sector in head.n_outputs if sector.elements in kinds}
        for weights, start, stop in zip(fits, [0, *sizes], sizes, strict=False):
            folds = [[n for n in range(start, stop) if n % head.folds == fold] for fold in range(head.folds)]
            chunks = [chunk for fold in folds for chunk in examples.chunks(fold)]
            for chunk in track(chunks, "Summing features"):
                for sector, (rows, targets) in design_and_targets(examples, chunk, kinds).items():
                    problems[sector].add(rows, targets, chunk[0] % head.folds)
            weights |= _solve(problems, head.regulariser)
    return fits


def assign(examples: Examples, weights: Weights) -> None:
    """Put a fit into the model."""
    for sector, (weight, input_rms, residual_rms) in weights.items():
        scale = input_rms * len(input_rms) ** 0.5
        examples.model.head.readouts[str(sector)].assign(weight, scale.clamp(min=1e-30), residual_rms + 1e-12)


def features_by_sector(examples: Examples, size: int, kinds: Sequence[Elements]) -> Iterator[Sectors]:
    model = examples.model
    for chunk in track(list(examples.chunks(range(size))), "Choosing active points"):
        batch = examples.batch(chunk).only(kinds)
        features = {key: values for key, values in model.features(batch).items() if key.elements in kinds}
        yield model.head.frame.split(features, model.head.rotations(batch))


def design_and_targets(
    examples: Examples, chunk: Sequence[int], kinds: Sequence[Elements]
) -> dict[Sector, tuple[Tensor, Tensor]]:
    """Return the rows of X and Y that these examples add to each sector of these kinds."""
    model = examples.model
    batch = examples.batch(chunk).only(kinds)
    rotations = model.head.rotations(batch)
    design = model.head.design(model.features(batch), batch, rotations)
    targets = model.head.frame.split(examples.targets(chunk, batch), rotations)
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

    def solve(self, penalty: float | None, floor: float) -> Solution:
        solution = self.ridge.solve(penalty, self.whiten, floor)
        if self.basis is None:
            return solution
        return Solution(self.basis @ solution.weights, self.basis.new_ones(self.width), solution.residual_rms)


def _solve(problems: dict[Sector, _Problem], penalty: float | None) -> Weights:
    filled = {sector: problem for sector, problem in problems.items() if sum(problem.ridge.counts)}
    largest = Counter[Elements]()
    for sector, problem in filled.items():
        largest |= {sector.elements: float(problem.ridge.squares().sum())}  # type: ignore[arg-type]
    return {s: filled[s].solve(penalty, 1e-6 * largest[s.elements]) for s in track(list(filled), "Solving")}
