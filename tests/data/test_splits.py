import pytest
from hypothesis import given
from hypothesis import strategies as st

from ncenter_torch.data.splits import split
from ncenter_torch.errors import InputError


@pytest.mark.parametrize(
    ("n_train", "n_test", "sizes"),
    [(None, None, (8, 2)), (3, None, (3, 2)), (9, None, (9, 1)), (None, 4, (6, 4))],
)
def test_ordered_sizes(n_train, n_test, sizes):
    assert split(10, n_train, n_test, "ordered") == (list(range(sizes[0])), list(range(10 - sizes[1], 10)))


@given(st.integers(1, 80), st.integers(0, 2**32))
def test_random_training_sets_are_nested_and_share_their_test_set(n_train, seed):
    (train, test), (largest, same_test) = (split(100, size, 20, "random", seed) for size in (n_train, 80))
    assert (train, test) == (largest[:n_train], same_test)
    assert sorted(largest + test) == list(range(100))
    assert test != split(100, n_train, 20, "random", seed + 1)[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((8, 3), "need 11 structures, but there are 10"),
        ((None, 10), "need 11"),
        ((0, 2), "n_train"),
        ((5, 2, "x"), "split"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        split(10, *arguments)
