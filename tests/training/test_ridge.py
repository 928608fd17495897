import numpy as np
import pytest
import torch

from ncenter_torch.training.ridge import PENALTIES, Ridge


def problem(n_rows, n_inputs, noise=(0.01, 1.0)):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(n_rows), rng.normal(size=(n_rows, n_inputs - 1)) * 0.9 ** np.arange(n_inputs - 1)])
    return x, 50 + x @ rng.normal(size=(n_inputs, 2)) + rng.normal(size=(n_rows, 2)) * noise


def streamed(x, y):
    ridge = Ridge(x.shape[1], y.shape[1], intercept=True)
    for fold in range(3):
        for xs, ys in zip(torch.tensor(x[fold::3]).split(7), torch.tensor(y[fold::3]).split(7), strict=True):
            ridge.add(xs, ys, fold)
    return ridge


def textbook(x, y, alpha):
    """Ridge as least squares on extra rows, none of them for the intercept."""
    extra = np.sqrt(alpha) * np.eye(x.shape[1])[1:]
    return np.linalg.lstsq(np.vstack([x, extra]), np.vstack([y, np.zeros((len(extra), y.shape[1]))]))[0]


@pytest.mark.parametrize(("n_rows", "n_inputs"), [(200, 20), (20, 60), (1500, 400)])
def test_a_given_penalty_gives_the_textbook_weights(n_rows, n_inputs):
    x, y = problem(n_rows, n_inputs)
    expected = textbook(x, y, 1e-4 * (x[:, 1:] ** 2).sum())
    np.testing.assert_allclose(streamed(x, y).solve(1e-4).weights, expected, atol=1e-6)


@pytest.mark.parametrize(("n_rows", "n_inputs"), [(120, 40), (45, 60)])
def test_each_output_gets_the_penalty_that_validates_best(n_rows, n_inputs):
    x, y = problem(n_rows, n_inputs, noise=(0.05, 2.0))
    alphas, fold = np.array(PENALTIES[:8]) * (x[:, 1:] ** 2).sum(), np.arange(n_rows) % 3
    errors = [
        sum(((x[fold == f] @ textbook(x[fold != f], y[fold != f], a) - y[fold == f]) ** 2).sum(0) for f in range(3))
        for a in alphas
    ]
    best = np.argmax(errors < 1.001 * np.min(errors, axis=0), axis=0)  # the largest that is as good as any
    assert best[0] > best[1]
    expected = np.column_stack([textbook(x, y, alphas[b])[:, k] for k, b in enumerate(best)])
    np.testing.assert_allclose(streamed(x, y).solve().weights, expected, atol=1e-5)


def test_rounding_noise_gets_no_weight():
    ridge = Ridge(5, 1)
    ridge.add(1e-16 * torch.eye(5).double(), torch.ones(5, 1), fold=0)
    assert ridge.solve(floor=1e-3).weights.abs().max() < 1e-2
