"""What the keys of the commands take, and what to say of one that does not exist.

The groups `features`, `model`, `target` and `trainer` are not here: their typed settings state their own rules.
"""

import re
from collections.abc import Container, Iterable
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from ncenter_torch.settings import NUMBER, PLAIN, POSITIVE, SHARE, Rule, list_of, one_of, whole


@dataclass(frozen=True)
class Text(Rule):
    """A value that is taken as it was typed, and not read by Hydra's grammar."""

    is_path: bool = False


def _optional(rule: Rule) -> Rule:
    return replace(rule, accepts=lambda value: value is None or rule.accepts(value))


NAME = Text("a name", lambda value: isinstance(value, str) and value != "")
PATH = replace(NAME, description="a path", is_path=True)
FLAG = Rule("true or false", lambda value: isinstance(value, bool))
_SPLITS = ("random", "ordered", "qh9_random", "qh9_size_ood", "qh9_geometry", "qh9_mol")
SPLIT = Text(
    f"random or ordered, one of {', '.join(_SPLITS[2:])}, or a file of rows such as split.json",
    lambda value: isinstance(value, str) and (value in _SPLITS or Path(value).suffix != ""),
    is_path=True,
)

ORBITAL = re.compile(r"density|\d+|(?P<frontier>homo|lumo)(?P<steps>[-+]\d+)?")

_RULES = {
    **dict.fromkeys(["path", "structures", "matrices", "model", "molecule", "output", "output_dir"], PATH),
    **dict.fromkeys(["source", "init", "values", "sample.molecule"], _optional(PATH)),
    **dict.fromkeys(["basis", "method", "convention", "target", "unit", "length_unit", "origin"], NAME),
    **dict.fromkeys(["n", "n_train", "workers", "shards", "sample.n"], whole(1)),
    **dict.fromkeys(["n_test", "shard"], whole(0)),
    **dict.fromkeys(["overwrite", "density_fit", "verify", "vectors", "weights"], FLAG),
    "demonstration": one_of("benzene", None),
    "top": _optional(whole(1)),
    **dict.fromkeys(["ecp", "smiles"], _optional(NAME)),
    "grid_level": whole(0, 9),
    "kmesh": _optional(list_of(whole(1), "three whole numbers, such as [8,8,1]", length=3)),
    "valence": _optional(Rule("each element's electrons, as in {Mo:14,Te:6}", lambda value: isinstance(value, dict))),
    "overlap": one_of("given", "predicted"),
    **dict.fromkeys(["n_bands", "n_points"], _optional(whole(1))),
    "index": whole(0),
    "orbital": Text(
        "density, a level's number, or a name such as homo, homo-1 or lumo+2",
        lambda value: bool(ORBITAL.fullmatch(str(value).lower())),
    ),
    "kpath": _optional(PATH),
    "reference": _optional(PATH),
    "energy_ev": _optional(NUMBER),
    "window_ev": _optional(POSITIVE),
    "threshold": _optional(SHARE),
    "format": one_of("ncenter", "deeph"),
    "learning_curve": list_of(whole(1), "a list of training sizes, such as [25,50,100]"),
    "seed": whole(0, 2**32 - 1),
    "split": SPLIT,
    "temperature": POSITIVE,
    "sample.field": _optional(POSITIVE | list_of(NUMBER, "a vector [x,y,z]", length=3)),
    "sample.temperature": _optional(POSITIVE),
}
"""A name means the same in every command, with or without `data.` in front."""

_OPTIONAL = {"data.path", "data.n_train", "data.n_test", "data.origin", "basis", "matrices", "structures"}
_OPTIONAL |= {"learning_curve", "output_dir", "workers", "model", "output"}


def rule_for(key: str, default: object) -> Rule:
    rule = _RULES.get(key.removeprefix("data."), PLAIN)
    return _optional(rule) if key in _OPTIONAL and default != "???" else rule


def leaves(settings: dict[str, Any], whole: Container[str] = (), prefix: str = "") -> dict[str, Any]:
    """Flatten nested settings to {"data.path": ..., ...}, but not the value of a key in `whole`."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        nested = isinstance(value, dict) and value and f"{prefix}{key}" not in whole
        flat |= leaves(value, whole, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?", or "" if nothing is near. A key in the wrong section counts as near."""
    last = {key: key.rpartition(".")[2] for key in known}
    ending = word.rpartition(".")[2]
    endings = get_close_matches(ending, set(last.values()), n=1, cutoff=0.75)
    candidates = [key for key in last if last[key] in endings]
    matches = get_close_matches(word, candidates or list(last), n=1, cutoff=0 if candidates else 0.7)
    return f" Did you mean {matches[0]}?" if matches else ""
