"""Ridge regression of many targets on one design matrix, streamed, with a cross-validated penalty for each."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ncenter_torch.training import ranks

PENALTIES = [10.0**-power for power in range(1, 17)]
"""The grid, relative to the summed squares of all features."""

UNVALIDATED_PENALTY = 1e-10
"""Used when fewer than two folds have data."""

_PLATEAU = 1e-6  # above it, one dominant feature can hide the gains that are still to come
_PANEL = 384
_ROUNDING = 2e-16


class Solution(NamedTuple):
    weights: Tensor  # (input, output)
    input_rms: Tensor  # (input,)
    residual_rms: Tensor  # (output,): on held-out folds, if they were used
    without_first: Tensor | None = None  # the weights that all folds but the first give, if asked for


class Ridge:
    """Collect rows [X | Y] by fold, then solve min |X w - y|² + α |w|² for each column y, in float64.

    Rows are kept while they take less room than their Gram matrices, and are summed into those afterwards,
    so memory does not grow with the data. A fit on fewer rows than inputs works in the span of the rows.

    Args:
        intercept: the first input is not penalised.
    """

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int,
        n_folds: int = 3,
        intercept: bool = False,
        device: torch.device | None = None,
    ) -> None:
        self.n_inputs, self.width, self.free = n_inputs, n_inputs + n_outputs, int(intercept)
        self.rows: list[list[Tensor]] = [[] for _ in range(n_folds)]
        self.counts, self.device = [0] * n_folds, device
        self.grams: list[Tensor] = []  # lower triangles

    def add(self, inputs: Tensor, outputs: Tensor, fold: int) -> None:
        rows = torch.cat([inputs.double(), outputs.double()], dim=1)
        self.rows[fold].append(rows)
        self.counts[fold] += len(rows)
        if sum(self.counts) >= self.n_inputs and (not self.grams or sum(map(len, self.rows[fold])) >= _PANEL):
            self._flush()

    def collect_at(self, rank: int) -> None:
        """Move what all ranks have added to one of them. The others are left empty."""
        if ranks.count() == 1:
            return
        counts = [sum(fold) for fold in zip(*ranks.gather(self.counts), strict=True)]
        if sum(counts) >= self.n_inputs:
            self._flush()
            for gram in self.grams:
                ranks.sum_at(rank, gram)
        else:
            folds = zip(*ranks.gather([[rows.cpu() for rows in fold] for fold in self.rows]), strict=True)
            self.rows = [[rows.to(self.device) for part in fold for rows in part] for fold in folds]
        self.counts = counts
        if rank != ranks.own():
            self.rows, self.counts, self.grams = [[] for _ in counts], [0] * len(counts), []

    def squares(self) -> Tensor:
        """Return the summed squares of each input."""
        parts = [gram.diagonal() for gram in self.grams]
        parts += [rows.square().sum(dim=0) for fold in self.rows for rows in fold]
        return torch.stack(parts).sum(dim=0)[: self.n_inputs]

    def solve(
        self, penalty: float | None = None, whiten: float = 0.0, floor: float = 0.0, spare: bool = False
    ) -> Solution:
        """Fit all rows so far. More can be added afterwards.

        Args:
            penalty: α relative to the features' summed squares; None to cross-validate it for each output.
            whiten: each input is divided by its root mean square to this power before it is penalised.
            floor: the least value taken for the summed squares, so that pure rounding noise gets no weight.
            spare: also fit without the first fold, at the same penalties.
        """
        squares = self.squares()
        total = max(float(squares[self.free :].sum()), floor, 1e-100)
        padded = squares + 1e-10 * total / max(self.n_inputs, 1)
        scale = padded ** (-whiten / 2)
        scale /= (total * (padded * scale**2)[self.free :].sum() / padded[self.free :].sum()).sqrt()
        scale[: self.free] = padded[: self.free].rsqrt()

        grams, span = self._scaled_grams(scale)
        size = len(grams[0]) - (self.width - self.n_inputs)
        whole = sum(grams[1:], grams[0])
        if penalty is None and len(grams) > 1:
            penalties, errors = self._cross_validate(whole, grams, size)
        else:
            penalties, errors = whole.new_full((len(whole) - size,), penalty or UNVALIDATED_PENALTY), None

        def fit(gram: Tensor) -> Tensor:
            weights = gram.new_zeros(size, len(penalties))
            for value in penalties.unique().tolist():
                weights[:, penalties == value] = self._weights(gram, size, value)[:, penalties == value]
            return weights

        def unscaled(weights: Tensor) -> Tensor:
            if span is not None:
                weights = torch.cat([weights[: self.free], span @ weights[self.free :]])
            return weights * scale[:, None]

        weights, count = fit(whole), sum(self.counts)
        errors = _errors(whole, weights) if errors is None else errors
        others = unscaled(fit(whole - grams[0]) if self.counts[0] else weights) if spare else None
        return Solution(unscaled(weights), (padded / count).sqrt(), (errors.clamp(min=0) / count).sqrt(), others)

    def _flush(self) -> None:
        if not self.grams:
            self.grams = [
                torch.zeros(self.width, self.width, dtype=torch.float64, device=self.device) for _ in self.rows
            ]
        for gram, fold in zip(self.grams, self.rows, strict=True):
            if fold:
                rows = torch.cat(fold) if len(fold) > 1 else fold[0]
                for start in range(0, self.width, _PANEL):
                    gram[start:, start : start + _PANEL].addmm_(rows[:, start:].T, rows[:, start : start + _PANEL])
                fold.clear()

    def _scaled_grams(self, scale: Tensor) -> tuple[list[Tensor], Tensor | None]:
        """Return the Gram matrix of each fold that has data, and the basis of the inputs if it is a new one."""
        scale = torch.nn.functional.pad(scale, (0, self.width - self.n_inputs), value=1)
        if self.grams:
            self._flush()
            filled = (gram for gram, count in zip(self.grams, self.counts, strict=True) if count)
            return [(gram.tril() + gram.tril(-1).T).mul_(scale).mul_(scale[:, None]) for gram in filled], None
        rows = torch.cat([rows for fold in self.rows for rows in fold]) * scale
        span, coordinates = torch.linalg.qr(rows[:, self.free : self.n_inputs].T)
        rows = torch.cat([rows[:, : self.free], coordinates.T, rows[:, self.n_inputs :]], dim=1)
        return [fold.T @ fold for fold in rows.split(self.counts) if len(fold)], span

    def _cross_validate(self, whole: Tensor, folds: list[Tensor], size: int) -> tuple[Tensor, Tensor]:
        """Walk down the grid until no output has gained for two steps. Return the best penalties and errors."""
        best = whole.new_full((len(whole) - size,), torch.inf)
        penalties, idle = torch.zeros_like(best), 0
        for penalty, errors in self._path(whole, folds, size):
            idle = 0 if penalty > _PLATEAU or (errors < 0.995 * best).any() else idle + 1
            better = errors < 0.999 * best  # on a plateau, rounding must not choose
            penalties[better], best[better] = penalty, errors[better]
            if idle == 2:
                break
        return penalties, best

    def _path(self, whole: Tensor, folds: list[Tensor], size: int) -> Iterator[tuple[float, Tensor]]:
        rests = [whole - fold for fold in folds]
        for penalty in PENALTIES:
            errors = [_errors(f, self._weights(r, size, penalty)) for f, r in zip(folds, rests, strict=True)]
            yield penalty, torch.stack(errors).sum(dim=0)

    def _weights(self, gram: Tensor, size: int, penalty: float) -> Tensor:
        """Solve by Cholesky. A penalty that drowns in the Gram matrix's rounding is raised until it does not."""
        for _ in PENALTIES:
            matrix = gram[:size, :size].clone()
            matrix.diagonal()[self.free :] += penalty
            matrix.diagonal()[: self.free] += 1e-30
            factor, failed = torch.linalg.cholesky_ex(matrix)
            if not failed:
                return torch.cholesky_solve(gram[:size, size:], factor)
            penalty *= 10
        raise FloatingPointError("the features or targets of a fit are not finite")


def _errors(gram: Tensor, weights: Tensor) -> Tensor:
    """Return |X w - y|² for each output, plus the rounding error that large weights bring into this formula."""
    size = len(weights)
    fitted = (weights * (gram[:size, :size] @ weights - 2 * gram[:size, size:])).sum(dim=0)
    return gram.diagonal()[size:] + fitted + _ROUNDING * (gram.diagonal()[:size] @ weights.square())
