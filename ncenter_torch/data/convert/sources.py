"""Making a dataset from a file in someone else's format."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import asdict, fields, replace
from itertools import chain
from pathlib import Path
from typing import Any

from ase.data import chemical_symbols

from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data.convert.importing import Importer
from ncenter_torch.data.convert.valence import checked_valence, find_valence
from ncenter_torch.data.dataset import Dataset, read, write
from ncenter_torch.data.formats import KNOWN, recognise
from ncenter_torch.data.formats.conventions import Notation
from ncenter_torch.data.formats.records import BlockRecord, Contents, Record
from ncenter_torch.data.labelling.cache import cache_folder
from ncenter_torch.data.storage.layout import CUSTOM_BASIS, UNKNOWN_METHOD, VERSION, require_file
from ncenter_torch.data.storage.reading import DatasetFile
from ncenter_torch.errors import InputError, about
from ncenter_torch.files import refuse_existing

log = logging.getLogger(__name__)


def convert_source(
    source: str | Path,
    output: str | Path,
    stated: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    verify: bool = True,
    likely_basis: str = Theory.basis,
) -> Dataset:
    """Write a dataset from a file whose format is detected, one structure at a time.

    Args:
        stated: the fields of `Theory` and `Notation` that the user vouches for, and a custom basis's `valence`.
            The file gives the others.
        likely_basis: a basis to try if neither the user nor the file names one.
    """
    refuse_existing(Path(output).expanduser(), overwrite)
    contents, stated = _contents(source), dict(stated or {})
    given = {each.name: stated.pop(each.name) for each in fields(Notation) if each.name in stated}
    valence = checked_valence(stated.pop("valence", None))
    notation = replace(contents.notation, **given)
    theory = Theory(**{"method": UNKNOWN_METHOD, "basis": likely_basis, **contents.theory, **stated})
    assumed = {"method", *asdict(notation)} - {*given, *stated}
    importer = Importer(theory, notation, verify=verify, assumed=assumed, valence=valence)
    with closing(contents.records()) as records:
        if (first := next(records, None)) is None:
            raise InputError(f"{source} holds no structures.")
        importer.theory = theory = _fitting_theory(importer, first, stated, contents.likely_bases)
        log.info("Reading %s (%s) in the basis %s.", source, contents.format, theory.basis)
        if theory.method == UNKNOWN_METHOD and theory.basis != CUSTOM_BASIS:
            log.info("It names no method. Features made of integrals need one: set method, or data.method.")
        if theory.basis == CUSTOM_BASIS:
            _count_electrons(importer, contents, str(source))
        elif valence:
            raise InputError(f"{source} is in {theory.basis}, whose electrons are known, so leave valence out.")
        write(output, importer.entries(chain([first], records)), overwrite, contents.skipped_rows)
    return read(output)


def read_source(
    source: str | Path, stated: Mapping[str, Any] | None = None, likely_basis: str = Theory.basis
) -> Dataset:
    """Return a file in someone else's format as a dataset, which is converted once and kept in the cache."""
    stamps = [(str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in _contents(source).files]
    key = hashlib.sha256(repr((stamps, sorted((stated or {}).items()), likely_basis)).encode()).hexdigest()[:32]
    path, file = cache_folder() / f"datasets-{VERSION}" / f"converted-3-{key}.h5", None
    with suppress(InputError):  # absent or damaged
        file = DatasetFile(path)
    file = file or DatasetFile(convert_source(source, path, stated, overwrite=True, likely_basis=likely_basis).path)
    return Dataset(file, range(len(file)), str(source), range(len(file)))


def _count_electrons(importer: Importer, contents: Contents, source: str) -> None:
    if not (examples := contents.examples()):
        return

    def convert(record: BlockRecord) -> ElectronicStructure:
        with about(record.name):
            return importer.block_entry(record)

    importer.valence = find_valence(examples, convert, importer.valence)
    elements = sorted({z for example in examples for z in example.numbers.tolist()})
    if known := [f"{chemical_symbols[z]} {importer.valence[z]}" for z in elements if z in importer.valence]:
        log.info("The electrons of each element are %s.", ", ".join(known))
    if unknown := [chemical_symbols[z] for z in elements if z not in importer.valence]:
        log.warning(
            "%s does not tell how many electrons %s have, so predictions will have no Fermi level, gap or density. "
            "Give them as valence={%s}, or as data.valence.",
            source,
            " and ".join(f"{symbol} atoms" for symbol in unknown),
            ",".join(f"{symbol}:N" for symbol in unknown),
        )


def _contents(source: str | Path) -> Contents:
    if contents := recognise(source):
        return contents
    if not Path(source).expanduser().is_dir():
        require_file(source)
    raise InputError(f"{source} is not {KNOWN}. For NumPy arrays, set structures and matrices instead of source.")


def _fitting_theory(
    importer: Importer, record: Record | BlockRecord, stated: Mapping[str, Any], likely_bases: Sequence[str]
) -> Theory:
    """Return the theory with the basis and ECP that the record has, as far as the user has left them open."""
    theory = importer.theory
    bases = [theory.basis] if "basis" in stated else [theory.basis, Theory.basis]
    further = () if "basis" in stated else likely_bases
    ecps = [theory.ecp] if "ecp" in stated else ["auto", theory.ecp, None]
    for candidate in dict.fromkeys(
        replace(theory, basis=basis, ecp=ecp) for basis in (*bases, *further) for ecp in ecps
    ):
        if replace(importer, theory=candidate).fits_basis(record):
            return candidate
    custom = replace(theory, basis=CUSTOM_BASIS)
    if "basis" in stated or not replace(importer, theory=custom).fits_basis(record):
        return theory  # converting the record then names the cause
    log.warning(
        "%s is not in the basis %s, so it is read in a custom one, which serves geometry-only models. "
        "If PySCF knows its basis, name it.",
        record.name,
        " or ".join(dict.fromkeys(bases)) + (" or another common one" if further else ""),
    )
    return custom
