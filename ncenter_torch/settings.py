"""Typed settings, and the one place where their values are checked. Nothing here imports PyTorch.

A setting's type says what it takes:

>>> @dataclass(frozen=True)
... class Mine(Settings):
...     width: Count = 16
...     cutoff: Positive | None = None
>>> Mine.from_config({"width": 0})
Traceback (most recent call last):
ncenter_torch.settings.SettingError: width is 0, but must be a whole number of at least 1.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import Field, dataclass, fields
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Self, Union, get_args, get_origin

from ncenter_torch.errors import InputError

Config = Mapping[str, Any]
"""Settings as plain data: a group of a Hydra config, or a part of a model file's header."""


class SettingError(InputError):
    """An InputError whose message starts with the setting's key."""


@dataclass(frozen=True)
class Rule:
    """What a setting takes. `description` ends the sentence "it must be ..."."""

    description: str
    accepts: Callable[[Any], bool]

    def __or__(self, other: "Rule") -> "Rule":
        return Rule(f"{self.description} or {other.description}", lambda x: self.accepts(x) or other.accepts(x))

    def check(self, key: str, value: object) -> None:
        if not self.accepts(value):
            raise SettingError(f"{key} is {'null' if value is None else repr(value)}, but must be {self.description}.")


def whole(least: int = 1, most: int | None = None) -> Rule:
    if most is None:
        return Rule(f"a whole number of at least {least}", lambda x: type(x) is int and x >= least)
    return Rule(f"a whole number from {least} to {most}", lambda x: type(x) is int and least <= x <= most)


def number(description: str, accepts: Callable[[float], bool]) -> Rule:
    """Return the rule for the finite numbers that `accepts` takes."""
    return Rule(
        description,
        lambda x: isinstance(x, int | float) and not isinstance(x, bool) and abs(x) < float("inf") and accepts(x),
    )


def one_of(*choices: object) -> Rule:
    names = ["null" if choice is None else str(choice) for choice in choices]
    return Rule(" or ".join(names) if len(names) < 3 else f"one of {', '.join(names)}", lambda x: x in choices)


def list_of(item: Rule, description: str | None = None, length: int | None = None) -> Rule:
    """Return the rule for a list that is not empty."""
    return Rule(
        description or f"a list, each entry {item.description}",
        lambda x: _is_list(x) and 0 < len(x) == (length or len(x)) and all(map(item.accepts, x)),
    )


def is_plain(value: object) -> bool:
    """Say whether JSON can hold a value."""
    if isinstance(value, Mapping):
        return all(isinstance(key, str) and is_plain(item) for key, item in value.items())
    if isinstance(value, Sequence) and _is_list(value):
        return all(map(is_plain, value))
    return isinstance(value, NoneType | bool | int | float | str)


def _is_list(value: object) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


NULL = one_of(None)
FLAG = Rule("true or false", lambda x: isinstance(x, int) and x in (True, False))
NUMBER = number("a number", lambda x: True)
POSITIVE = number("a positive number", lambda x: x > 0)
SHARE = number("a number above 0 and below 1", lambda x: 0 < x < 1)
PLAIN = Rule("numbers, text, or lists and dictionaries of them", is_plain)

Count = Annotated[int, whole(1)]
Positive = Annotated[float, POSITIVE]

_BY_TYPE: dict[object, Rule] = {
    NoneType: NULL,
    bool: FLAG,
    int: Rule("a whole number", lambda x: type(x) is int),
    float: NUMBER,
    str: Rule("text", lambda x: isinstance(x, str)),
}


def rule_of(annotation: object) -> Rule:
    """Return the rule that a type annotation states. One that says nothing known takes any plain data."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return next((rule for rule in arguments if isinstance(rule, Rule)), None) or rule_of(arguments[0])
    if origin is Literal:
        return one_of(*arguments)
    if origin in (Union, UnionType):
        return rule_of(arguments[0]) | rule_of(Union[arguments[1:]])  # noqa: UP007
    if origin in (list, Sequence) or (origin is tuple and arguments[1:] == (...,)):
        item = rule_of(arguments[0])
        return Rule(f"a list, each entry {item.description}", lambda x: _is_list(x) and all(map(item.accepts, x)))
    if isinstance(annotation, type) and issubclass(annotation, Settings):
        return Rule("a group of settings", lambda x: isinstance(x, annotation))
    return _BY_TYPE.get(annotation, PLAIN)


def check(key: str, value: object, annotation: object) -> None:
    """Refuse a value that its type annotation does not allow."""
    rule_of(annotation).check(key, value)


def require_choice(key: str, value: object, choices: Iterable[object]) -> None:
    one_of(*choices).check(key, value)


def require_count(key: str, value: object, least: int = 1) -> None:
    whole(least).check(key, value)


def require_positive(key: str, value: object) -> None:
    POSITIVE.check(key, value)


@contextmanager
def under(group: str) -> Iterator[None]:
    """Put the name of a group in front of the key that an error names."""
    try:
        yield
    except SettingError as error:
        raise SettingError(f"{group}.{error}") from None


@dataclass(frozen=True)
class Settings:
    """A frozen dataclass whose fields are checked against their annotations. They may be `Settings` themselves."""

    def __post_init__(self) -> None:
        for field in fields(self):
            check(field.name, getattr(self, field.name), field.type)

    @classmethod
    def from_config(cls, config: Config | None) -> Self:
        """Read plain data. A key that is left out takes its default, also within a nested group."""
        known, values = {field.name: field for field in fields(cls)}, {}
        for key, value in (config or {}).items():
            if key not in known:
                raise SettingError(f"{key} is no setting. The settings are: {', '.join(sorted(known)) or 'none'}.")
            with under(key):
                values[key] = _nested(known[key], value)
        return cls(**values)

    def to_config(self) -> dict[str, Any]:
        """Return every setting as plain data."""
        return {field.name: _plain(getattr(self, field.name)) for field in fields(self)}


def _nested(field: Field, value: object) -> object:
    kinds = (kind for kind in (field.type, *get_args(field.type)) if isinstance(kind, type))
    group = next((kind for kind in kinds if issubclass(kind, Settings)), None)
    if group is None or not isinstance(value, Mapping | NoneType):
        return value
    return field.default if value is None else group.from_config({**(_plain(field.default) or {}), **value})


def _plain(value: Any) -> Any:
    if isinstance(value, Settings):
        return value.to_config()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return list(map(_plain, value)) if _is_list(value) else value
