"""Fitting a linear or kernel head by ridge regression, in a few streaming passes over the data.

Each rank sums over its own structures. The sums of a sector then meet at one rank, which solves it.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ncenter_torch.errors import InputError, about
from ncenter_torch.heads.frames import Sector
from ncenter_torch.heads.interface import Head, RidgeHead
from ncenter_torch.structures.batch import Batch
from ncenter_torch.structures.equivariance import check_shapes
from ncenter_torch.symmetry.blocks import BlockKey, Blocks, Elements
from ncenter_torch.training import ranks
from ncenter_torch.training.closed_form.memory import plan_passes
from ncenter_torch.training.closed_form.ridge import Ridge, Solution
from ncenter_torch.training.examples import Examples
from ncenter_torch.training.progress import track

Weights = dict[Sector, Solution]


@torch.no_grad()
def fit_closed_form(head: Head, samples: Iterable[tuple[Blocks, Batch, Blocks]], seed: int = 0) -> None:
    """Fit a linear, kernel or network head within a network of your own, as far as that goes without gradients.

        w = argmin |X w − y|² + α |w|²,    with α cross-validated for each block, on folds of whole structures

    For one of our models, `initial_model` and `train` do this, and stream the data.

    Args:
        samples: (features, batch, target blocks). They are held in memory, and read up to three times.
        seed: for a kernel's active points.
    """
    if (ridge := head.closed_form) is None:
        raise InputError(f"a {type(head).__name__} has no closed form.")
    if not (samples := list(samples)):
        raise InputError("there are no samples to fit.")
    for features, batch, targets in samples:
        for name, blocks, channels in (("features", features, head.inputs), ("targets", targets, head.outputs)):
            with about(f"the {name}"):
                check_shapes(blocks, batch, channels)
    head.fit((sample[:2] for sample in samples), gather=ranks.gather, seed=seed)
    ranks.copy_first(head.state_dict().values())
    problems, n_structures = {sector: _Problem(ridge, sector) for sector in ridge.n_outputs}, 0
    for features, batch, targets in samples:
        wanted = {key: values for key, values in targets.items() if key in head.outputs}
        for sector, (x, y) in _design_and_targets(ridge, features, batch, wanted).items():
            folds = (n_structures + batch.owners(sector.elements)) % ridge.folds
            for fold in folds.unique().tolist():
                problems[sector].add(x[folds == fold], y[folds == fold], fold)
        n_structures += len(batch)
    for readout in ridge.readouts.values():
        readout.weight.zero_()
    add_to(ridge, _solve(problems, ridge.regulariser, spare=False))
    ridge.calibrate((sample[:2] for sample in samples), gather=ranks.gather)


@torch.no_grad()
def solve_subsets(
    examples: Examples,
    head: RidgeHead,
    subsets: Sequence[list[int]],
    counts: Mapping[Elements, int],
    known: Collection[Elements],
    spare: bool = False,
    penalty: float | None = None,
) -> list[Weights]:
    """Return what to add to the head's weights to fit each subset of the examples, for the kinds in `counts`.

    Each subset begins with the one before it, and an example is added to the sums only once. The n-th is in
    fold n mod 3. The `known` kinds have weights already, towards which their penalty pulls. With `spare`,
    each solution also has the weights of a fit that leaves out the first fold. A `penalty` replaces the head's.
    """
    fold_of = {index: n % head.folds for n, index in enumerate(subsets[-1])}
    groups = examples.model.features.penalty_groups
    fits: list[Weights] = [{} for _ in subsets]
    for kinds in plan_passes(head, counts):
        problems = {sector: _Problem(head, sector, groups) for sector in head.n_outputs if sector.elements in kinds}
        for weights, done, subset in zip(fits, [[], *subsets], subsets, strict=False):
            folds = [[index for index in subset[len(done) :] if fold_of[index] == fold] for fold in range(head.folds)]
            chunks = [chunk for fold in folds for chunk in examples.chunks(fold)]
            for chunk, rows in zip(chunks, _rows(examples, head, chunks, kinds, bool(known)), strict=True):
                for sector, (inputs, targets) in rows.items():
                    problems[sector].add(inputs, targets, fold_of[chunk[0]])
            weights |= _solve(problems, penalty or head.regulariser, spare)
    return fits


@torch.no_grad()
def intercepts(
    examples: Examples, head: RidgeHead, subsets: Sequence[list[int]], kinds: list[Elements]
) -> list[Weights]:
    """Return the start of plain gradient training: intercepts, and the scales of inputs and outputs."""
    sums: dict[Sector, list[Tensor]] = {}

    def add(totals: dict[Sector, list[Tensor]], sector: Sector, terms: list[Tensor]) -> None:
        totals[sector] = list(map(torch.add, totals[sector], terms)) if sector in totals else terms

    fits: list[Weights] = []
    for done, subset in zip([[], *subsets], subsets, strict=False):
        for rows in _rows(examples, head, examples.chunks(subset[len(done) :] if kinds else []), kinds):
            for sector, (inputs, targets) in rows.items():
                x, y = inputs.flatten(0, 1).double(), targets.flatten(0, 1).double()
                terms = torch.tensor(len(x)), x.square().sum(dim=0), y.square().sum(dim=0), x[:, :1].sum(dim=1) @ y
                add(sums, sector, [term.cpu() for term in terms])
        totals: dict[Sector, list[Tensor]] = {}
        for sector, of_rank in (item for each in ranks.gather(sums) for item in each.items()):
            add(totals, sector, of_rank)
        fits.append({sector: _intercept(sector, *total) for sector, total in totals.items()})
    return fits


def _intercept(sector: Sector, count: Tensor, xx: Tensor, yy: Tensor, xy: Tensor) -> Solution:
    weight = xx.new_zeros(len(xx), len(yy))
    if sector.invariant:
        weight[0] = xy / (xx[0] + 1e-30)
        yy = (yy - weight[0] * xy).clamp(min=0)
    return Solution(weight, ((xx + 1e-4 * xx.mean() + 1e-12) / count).sqrt(), (yy / count).sqrt())


@torch.no_grad()
def add_to(head: RidgeHead, weights: Weights, least_error: float = 1e-12) -> None:
    """Put a fit into the head. Gradient steps will be in proportion to its error, or to `least_error`."""
    for sector, solution in weights.items():
        weight, input_rms, residual_rms = (tensor.to(head.readouts[str(sector)].weight) for tensor in solution[:3])
        input_scale = (input_rms * len(input_rms) ** 0.5).clamp(min=1e-30)
        head.add_weights(sector, weight, input_scale, residual_rms + least_error)


def without_first_fold(weights: Weights) -> Weights:
    return {s: fit._replace(weights=fit.without_first) for s, fit in weights.items() if fit.without_first is not None}


def _rows(
    examples: Examples, head: RidgeHead, chunks: list[list[int]], kinds: Sequence[Elements], remainder: bool = False
) -> Iterator[dict[Sector, tuple[Tensor, Tensor]]]:
    """Yield the X and Y that each chunk adds to the sectors of these kinds.

    With `remainder`, Y is what the model as it stands leaves unexplained.
    """
    model = examples.model
    for batch, targets in examples.load(chunks, "Summing features"):
        if remainder:
            batch = batch.to(torch.float64)
        elif model.features.offers("in_pieces"):  # they do not depend on the other pairs
            batch = batch.only(kinds)
        features = model.features(batch)
        if remainder:
            targets = {key: targets[key] - values for key, values in model.head(features, batch).items()}
        yield _design_and_targets(head, features, batch, {k: x for k, x in targets.items() if k.elements in kinds})


def _design_and_targets(
    head: RidgeHead, features: Blocks, batch: Batch, targets: Blocks
) -> dict[Sector, tuple[Tensor, Tensor]]:
    """Return X and Y, each (sample, component, column), for the sectors that have targets."""
    rotations = head.rotations(batch)
    design, wanted = head.design(features, batch, rotations), head.frame.split(targets, rotations)
    return {sector: (design[sector], wanted[sector]) for sector in design if sector in wanted}


class _Problem:
    """The ridge regression of one sector, in the basis in which its penalty is |w|²."""

    def __init__(self, head: RidgeHead, sector: Sector, groups: Mapping[BlockKey, list[int]] | None = None) -> None:
        self.basis, self.whiten = head.penalty_basis(sector), head.whiten
        if self.basis is not None:
            basis = ranks.gather(self.basis.cpu() if ranks.own() == 0 else None)[0]  # eigenvectors' signs may differ
            assert basis is not None
            self.basis = basis.to(self.basis)
            self.whiten = 0.0  # the kernel has whitened its features already
        keys = [key for key in head.inputs if sector in head.frame.sectors(key)]
        self.groups = [group for key in keys for group in groups[key]] if groups and self.basis is None else None
        if self.groups is not None and len(self.groups) + sector.invariant != head.width(sector):
            self.groups = None  # the head has columns of its own
        self.width, device = head.width(sector), next(head.parameters()).device
        self.n_plain = self.width - (0 if self.basis is None else len(self.basis))
        n_inputs = self.n_plain + (0 if self.basis is None else self.basis.shape[1])
        self.ridge = Ridge(n_inputs, head.n_outputs[sector], head.folds, sector.invariant, device)

    def add(self, rows: Tensor, targets: Tensor, fold: int) -> None:
        rows = rows.flatten(0, 1)
        if self.basis is not None:
            rows = torch.cat([rows[:, : self.n_plain], rows[:, self.n_plain :].to(self.basis) @ self.basis], dim=1)
        self.ridge.add(rows, targets.flatten(0, 1), fold)

    def solve(self, penalty: float | None, floor: float, spare: bool) -> Solution:
        solution = self.ridge.solve(penalty, self.whiten, floor, spare, self.groups)
        if self.basis is None:
            return solution
        weights, others = (
            None if x is None else torch.cat([x[: self.n_plain], self.basis @ x[self.n_plain :]])
            for x in (solution.weights, solution.without_first)
        )
        assert weights is not None
        return Solution(weights, self.basis.new_ones(self.width), solution.residual_rms, others)


def _solve(problems: dict[Sector, _Problem], penalty: float | None, spare: bool) -> Weights:
    for number, problem in enumerate(problems.values()):
        problem.ridge.collect_at(number % ranks.count())
    own = {sector: problem for sector, problem in problems.items() if sum(problem.ridge.counts)}
    largest: dict[Elements, float] = {}
    for squares in ranks.gather({sector: float(problem.ridge.squares().sum()) for sector, problem in own.items()}):
        for sector, total in squares.items():
            largest[sector.elements] = max(largest.get(sector.elements, 0), total)
    solved = {s: own[s].solve(penalty, 1e-6 * largest[s.elements], spare) for s in track(list(own), "Solving")}
    return {s: fit for each in ranks.gather(tree_map_only(Tensor, Tensor.cpu, solved)) for s, fit in each.items()}
