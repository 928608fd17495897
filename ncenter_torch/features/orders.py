"""How large each order ν of the features is."""

from collections.abc import Sequence
from typing import NamedTuple

from ncenter_torch.errors import InputError, require_count

ByOrder = int | Sequence[int | None] | None
"""One value for all orders, or a list whose last entry repeats. None means no limit."""


class Order(NamedTuple):
    lambda_max: int
    """The highest λ among its factors, and among what it passes on."""

    channels: int | None
    """The principal components that it keeps."""

    product_channels: int | None
    """The leading channels of each of its two factors; ν=1 has none."""

    pair_channels: int | None
    """The leading channels that it passes on to pairs and triples."""


def by_order(setting: str, values: ByOrder, length: int, least: int = 1) -> list[int | None]:
    """Return a setting as a list of `length` entries."""
    given = list(values) if isinstance(values, Sequence) else [values]
    if not given:
        raise InputError(f"{setting} is empty, but needs at least one entry.")
    for value in given:
        if value is not None:
            require_count(setting, value, least)
    return (given + given[-1:] * length)[:length]
