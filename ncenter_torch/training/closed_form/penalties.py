"""Solving a ridge regression from the Gram matrices of its folds, at the penalties that validate best."""

from typing import NamedTuple

import torch
from torch import Tensor

PENALTIES = [10.0**-power for power in range(1, 15)]
"""The grid, relative to the summed squares of all features. Below it, the Gram matrix's rounding shapes the fit."""

UNVALIDATED_PENALTY = 1e-10
"""Used when fewer than two folds have data."""

_PLATEAU = 1e-6  # above it, one dominant feature can hide the gains that are still to come
_ROUNDING = 2e-16


class Fit(NamedTuple):
    weights: Tensor  # (input, output)
    penalties: Tensor  # (output,)
    errors: Tensor  # (output,): summed squares, on held-out folds if they were used
    others: Tensor | None  # the weights that all folds but the first give

    def where(self, chosen: Tensor, other: "Fit") -> "Fit":
        """Return this fit for the chosen outputs, and another for the rest."""
        weights, penalties, errors = (torch.where(chosen, *pair) for pair in zip(self[:3], other[:3], strict=True))
        if self.others is None or other.others is None:
            return Fit(weights, penalties, errors, None)
        return Fit(weights, penalties, errors, torch.where(chosen, self.others, other.others))


class ScaledProblem:
    """min |X w − y|² + α |w|² for each output y, in coordinates in which all inputs share one penalty.

    Args:
        folds: [X | Y]ᵀ [X | Y] of each fold that has data.
        scale: the factor on each original input. X lacks those where it is zero.
        span: orthonormal combinations of the scaled inputs, if X holds those in their place.
        free: this many leading inputs are not penalised, and no part of `span`.
        has_first: whether `folds` begins with the first fold.
    """

    def __init__(self, folds: list[Tensor], scale: Tensor, span: Tensor | None, free: int, has_first: bool) -> None:
        self.folds, self.scale, self.span, self.free, self.has_first = folds, scale, span, free, has_first
        self.whole = sum(folds[1:], folds[0])
        self.size = int(scale.count_nonzero()) if span is None else free + span.shape[1]

    def fit(self, penalty: float | None, spare: bool, highest: float = PENALTIES[0]) -> Fit:
        """Solve at one penalty, or for None at each output's best up to `highest`. `spare` asks for `Fit.others`."""
        if penalty is None and len(self.folds) > 1:
            penalties, errors = self._cross_validate(highest)
        else:
            penalties = self.whole.new_full((len(self.whole) - self.size,), penalty or UNVALIDATED_PENALTY)
            errors = None
        weights, others = self._solve_each(self.whole, penalties), None
        if spare:
            others = self._solve_each(self.whole - self.folds[0], penalties) if self.has_first else weights
            others = self._unscaled(others)
        return Fit(
            self._unscaled(weights), penalties, _errors(self.whole, weights) if errors is None else errors, others
        )

    def _cross_validate(self, highest: float) -> tuple[Tensor, Tensor]:
        """Walk down the grid until no output has gained for two steps. Return the best penalties and errors."""
        best = self.whole.new_full((len(self.whole) - self.size,), torch.inf)
        penalties, idle, rests = torch.zeros_like(best), 0, [self.whole - fold for fold in self.folds]
        for penalty in (value for value in PENALTIES if value < 2 * highest):
            by_fold = [_errors(fold, self._solve(rest, penalty)) for fold, rest in zip(self.folds, rests, strict=True)]
            errors = torch.stack(by_fold).sum(dim=0)
            idle = 0 if penalty > _PLATEAU or (errors < 0.995 * best).any() else idle + 1
            better = errors < 0.999 * best  # on a plateau, rounding must not choose
            penalties[better], best[better] = penalty, errors[better]
            if idle == 2:
                break
        return penalties, best

    def _solve_each(self, gram: Tensor, penalties: Tensor) -> Tensor:
        weights = gram.new_zeros(self.size, len(penalties))
        for value in penalties.unique().tolist():
            weights[:, penalties == value] = self._solve(gram, value)[:, penalties == value]
        return weights

    def _solve(self, gram: Tensor, penalty: float) -> Tensor:
        """Solve by Cholesky. A penalty that drowns in the Gram matrix's rounding is raised until it does not."""
        for _ in PENALTIES:
            matrix = gram[: self.size, : self.size].clone()
            matrix.diagonal()[self.free :] += penalty
            matrix.diagonal()[: self.free] += 1e-30
            factor, failed = torch.linalg.cholesky_ex(matrix)
            if not failed:
                return torch.cholesky_solve(gram[: self.size, self.size :], factor)
            penalty *= 10
        raise FloatingPointError("the features or targets of a fit are not finite")

    def _unscaled(self, weights: Tensor) -> Tensor:
        if self.span is not None:
            weights = torch.cat([weights[: self.free], self.span @ weights[self.free :]])
        original = weights.new_zeros(len(self.scale), weights.shape[1])
        original[self.scale != 0] = weights
        return original * self.scale[:, None]


def _errors(gram: Tensor, weights: Tensor) -> Tensor:
    """Return |X w - y|² for each output, plus the rounding error that large weights bring into this formula."""
    size = len(weights)
    fitted = (weights * (gram[:size, :size] @ weights - 2 * gram[:size, size:])).sum(dim=0)
    return gram.diagonal()[size:] + fitted + _ROUNDING * (gram.diagonal()[:size] @ weights.square())
