"""From the `data` settings to labelled structures."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from ase import Atoms

from ncenter_torch.chemistry.theory import Theory, same_name
from ncenter_torch.data.convert.sources import read_source
from ncenter_torch.data.dataset import Dataset, is_dataset, read
from ncenter_torch.data.formats import recognise
from ncenter_torch.data.labelling.labels import label
from ncenter_torch.data.samplers.crystals import SAMPLERS
from ncenter_torch.data.samplers.molecules import in_field, molecule, sample_water
from ncenter_torch.data.samplers.thermal import sample_thermal
from ncenter_torch.data.splits import DRAWN, split, split_by_rows
from ncenter_torch.data.storage.layout import CUSTOM_BASIS, UNKNOWN_METHOD
from ncenter_torch.data.structures import read_structures
from ncenter_torch.errors import InputError, about
from ncenter_torch.settings import Config
from ncenter_torch.symmetry.blocks import symbols
from ncenter_torch.training.composition import count_tuples

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Source:
    """Structures whose matrices are in a dataset file, or else are computed when they are asked for."""

    name: str
    structures: list[Atoms]
    theory: Theory
    dataset: Dataset | None = None

    @property
    def has_integrals(self) -> bool:
        """Whether PySCF can compute features and baselines at this level of theory."""
        return self.theory.basis != CUSTOM_BASIS and self.theory.method != UNKNOWN_METHOD

    def crystals(self, indices: Sequence[int]) -> list[int]:
        return [index for index in indices if self.structures[index].pbc.any()]

    def names(self, indices: Sequence[int]) -> list[str]:
        return [f"structure {index} of {self.name}" for index in indices]

    def split(self, data: dict[str, Any], n_train: int | None) -> tuple[list[int], list[int]]:
        """Return the indices to train and to test on."""
        n, choice = len(self.structures), (n_train, data["n_test"], data["split"], data["seed"])
        with about(self.name):
            if data["split"] in DRAWN:
                return split(n, *choice)
            rows, n_rows = self.dataset.original_rows() if self.dataset else (list(range(n)), n)
            return split_by_rows(dict(zip(rows, self.structures, strict=True)), n_rows, *choice)

    def labelled(self, *parts: list[int]) -> list[Dataset]:
        """Return a dataset for each list of indices, without the structures that did not converge."""
        dataset = self.dataset
        if dataset is None:
            wanted = sorted(index for part in parts for index in part)
            counted = "1 structure" if len(wanted) == 1 else f"{len(wanted)} structures"
            log.info("Labelling %s of %s at %s.", counted, self.name, describe(self.theory))
            dataset = label(self.structures, self.theory, self.name, indices=wanted)
        rows = {index: row for row, index in enumerate(dataset.indices)}
        return [dataset.subset(rows[index] for index in part if index in rows) for part in parts]


def theory_of(settings: dict[str, Any]) -> Theory:
    return Theory(**{field.name: settings[field.name] for field in fields(Theory) if field.name in settings})


def describe(theory: Theory) -> str:
    return f"{theory.method}/{theory.basis}" + (" with density fitting" if theory.density_fit else "")


def open_source(path: str, theory: Theory, typed: Collection[str] = (), valence: Config | None = None) -> Source:
    """Open a file with matrices, which has its own theory, or a structure file to be labelled at `theory`.

    Someone else's format may leave parts of the theory open. The `typed` keys fill them in.
    """
    if recognise(path):
        stated = {key: value for key, value in asdict(theory).items() if f"data.{key}" in typed}
        dataset = read_source(path, stated | ({"valence": valence} if valence else {}), likely_basis=theory.basis)
    elif valence:
        raise InputError(f"a valence is for DeepH folders and other files in a custom basis, unlike {path}.")
    elif is_dataset(path):
        dataset = read(path)
    else:
        return Source(path, read_structures(path, theory), theory)
    return Source(path, dataset.structures(), dataset.theory, dataset)


def training_source(data: dict[str, Any], typed: Collection[str]) -> Source:
    """Open `data.path`, or else sample. `typed` are the keys that were set on the command line."""
    theory = theory_of(data)
    if data["path"] is None:
        return _sampled(data, theory)
    source = open_source(data["path"], theory, typed, data["valence"])
    for key, own in asdict(source.theory).items():
        if f"data.{key}" in typed and not same_name(data[key], own):
            raise InputError(
                f"data.{key} is {data[key]}, but {source.name} was computed with {key}={own}. "
                f"Leave data.{key} out, or label the structures again with `ncenter label`."
            )
    return source


def _sampled(data: dict[str, Any], theory: Theory) -> Source:
    name, n, temperature = (data["sample"][key] for key in ("molecule", "n", "temperature"))
    if name is None:
        advice = data["origin"] or "To see a run without data of your own, use +experiment=water."
        raise InputError(f"there is nothing to train on: set data.path=FILE. {advice}")
    if (needed := (data["n_train"] or 1) + (data["n_test"] or 0)) > n:
        raise InputError(f"the split needs {needed} structures, but only {n} are sampled. Raise data.sample.n.")
    if name in SAMPLERS:
        if temperature is not None:
            raise InputError(f"{name} is not sampled at a temperature. Use +experiment={name} as it is.")
        structures = SAMPLERS[name](n, data["seed"])
    elif temperature is not None:
        log.info("Sampling %d structures of %s at %g K.", n, name, temperature)
        structures = sample_thermal(molecule(name), n, temperature, data["seed"])
    elif name == "water":
        structures = sample_water(n, data["seed"])
    else:
        raise InputError(f"set data.sample.temperature to sample {name}; only water and the crystals can do without.")
    if data["sample"]["field"] is not None:
        structures = in_field(structures, data["sample"]["field"], data["seed"])
    return Source(f"the {Path(name).stem} samples", structures, theory)


def chosen_for_testing(source: Source, data: dict[str, Any]) -> list[int]:
    if data["split"] not in DRAWN:
        if not (test := source.split(data, n_train=0)[1]):
            raise InputError(f"the split {data['split']} leaves nothing of {source.name} to test on.")
        return test
    n, n_test = len(source.structures), data["n_test"]
    if n_test is None or n_test == n:
        return list(range(n))
    if not 0 < n_test < n:
        raise InputError(f"data.n_test is {n_test}, but must be from 1 to the {n} structures of {source.name}.")
    return split(n, None, n_test, data["split"], data["seed"])[1]


def require_coverage(
    source: Source,
    train: list[int],
    test: list[int],
    pair_cutoff: float,
    known: list[tuple[int, ...]],
    any_pair: bool = False,
) -> None:
    """Refuse a test structure with an element, or a pair within the cutoff, that training would never see.

    With `any_pair`, the head serves such pairs, and only the elements count.
    """
    unseen: dict[tuple[int, ...], int] = {}
    for index in reversed(test):
        unseen |= dict.fromkeys(count_tuples(source.structures[index], pair_cutoff, 2), index)
    unseen = {kind: index for kind, index in unseen.items() if kind not in known and not (any_pair and len(kind) == 2)}
    for index in train:
        if not unseen:
            return
        for kind in count_tuples(source.structures[index], pair_cutoff, 2):
            unseen.pop(kind, None)
    if unseen:
        kind = min(unseen, key=len)
        what = "the pair " * (len(kind) - 1) + symbols(kind[::-1])
        raise InputError(
            f"structure {unseen[kind]} of {source.name} is in the test set and contains {what}, "
            f"which none of the {len(train)} training structures does. "
            "Train on more, change data.split or data.seed, or remove it."
        )
