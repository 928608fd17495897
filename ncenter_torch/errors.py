"""The one exception that bad input raises."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, structure or setting that cannot be used. The message names it and the cause."""


class ReportedElsewhere(InputError):
    """An InputError that all ranks of a distributed run raise, and that only the first needs to show."""


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Put `subject`, such as "structure 12 of mols.xyz", in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


def require_choice(setting: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a `value` that is not among `choices`."""
    if value not in list(choices):
        raise InputError(f"{setting} is {value!r}, but must be one of {', '.join(map(str, choices))}.")


def require_count(setting: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise InputError(f"{setting} is {value!r}, but must be a whole number of at least {least}.")


def require_positive(setting: str, value: object) -> None:
    """Refuse anything but a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < float("inf"):
        raise InputError(f"{setting} is {value!r}, but must be a positive number.")
