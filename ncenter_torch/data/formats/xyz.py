"""XYZ files as people have them. ASE interprets the extended form, once the text is tidy."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from ase import Atoms
from ase.io.extxyz import read_xyz

from ncenter_torch.chemistry.atom_names import elements_of, is_atom_name
from ncenter_torch.chemistry.state import meaning_of
from ncenter_torch.errors import InputError

QM9_FOOTER = 3
"""QM9 appends lines of frequencies, SMILES and InChI to each structure."""

_FOREIGN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD]|\*\^)(?=[-+]?\d+$)")
_EXTENDED = re.compile(r"\b(Properties|Lattice)\s*=")
_PROPERTIES = re.compile(r"""\bProperties\s*=\s*["']?([^\s"']+)""")
_ASSIGNED = re.compile(r"""(?<![\w-])([a-z][\w-]*)\s*=\s*(?=("[^"]*"|'[^']*'|\[[^]]*]|[^\s,;|)}]+))""", re.I)
_IN_PROSE = re.compile(r"(?<![\w=-])([a-z][\w-]*)(?:\s*:\s*|\s+)([-+]?\d\d?)(?=$|[\s,;|)])", re.I)
_A_WORD = re.compile(r"""["']?(?!nan|inf)[a-z][^,]*""", re.I)
_BARE_STATE = re.compile(r"([-+]?\d)[\s,]+(\d)")
_MAYBE_STATE = re.compile(
    r"^(?!0[\s,]+1)[-+]?\d[\s,]+[1-9](?=\s+[a-z])|\b(?:q|s|magmom)\s*=\s*[-+]?[1-9](?![\w.])", re.I
)
_RESPELLED = {
    r"""(?<=[{,])\s*["']([\w ]+)["']\s*:""": r" \1=",  # a key of JSON or Python
    r"\(?\b2S\s*\+\s*1\)?\s*[=:]": " multiplicity=",
    r"\b2S\s*[=:]": "unpaired=",
    r"(?<=charge)\s*[(\[]e[)\]]": "",
}


def parse_xyz(text: str, stand_in: Callable[[InputError], Atoms] | None = None) -> Iterator[Atoms]:
    """Yield the structures of an XYZ or extended XYZ text. Any `stand_in` replaces one that is refused."""
    frames = []
    try:
        for comment, rows, count in _blocks(text):
            try:
                if len(rows) < count:
                    raise InputError(f"it is truncated: it ends after {len(rows)} of {count} atoms.")
                frames.append((comment, _frame(comment, rows)))
            except InputError as error:
                if stand_in is None:
                    raise
                frames.append(("", stand_in(error)))
    except InputError:
        yield from (atoms for _, atoms in frames)  # so that the caller can tell which one failed
        raise
    _read_bare_states(frames)
    _warn_of_unclear_states(frames)
    yield from (atoms for _, atoms in frames)


def _blocks(text: str) -> Iterator[tuple[str, list[tuple[int, str]], int]]:
    """Yield each structure's comment, its numbered lines of atoms, and how many of them it announces."""
    lines = enumerate(re.split(r"\r*\n|\r", text.replace("\N{MINUS SIGN}", "-")), start=1)
    filled = ((number, line) for number, line in lines if line.strip())
    row = next(filled, None)
    while row:
        number, line = row
        count = line.split()[0]
        if not (count.isdecimal() and len(count) < 10) or _is_atom(line):
            raise InputError(f"line {number} should give the number of atoms, but is {line.strip()[:60]!r}.")
        comment = next(lines, (0, ""))[1].strip()
        rows: list[tuple[int, str]] = []
        while (row := next(filled, None)) and len(rows) < int(count):
            if rows and row[1].strip().isdecimal():  # the next structure begins
                break
            if rows or comment or _is_atom(row[1]):
                rows.append(row)
            else:  # a stray blank line stood before the comment
                comment = row[1].strip()
        yield comment, rows, int(count)
        if re.match(r"gdb \d+\s", comment) and len(rows) == int(count):
            for _ in range(QM9_FOOTER):
                row = next(filled, None)


def _frame(comment: str, rows: list[tuple[int, str]]) -> Atoms:
    atoms = _extended_frame(comment, rows) if _EXTENDED.search(comment) else _plain_frame(rows)
    # ASE reads a bare word as True, and keeps only the last of a repeated key.
    atoms.info = {key: value for key, value in atoms.info.items() if not meaning_of(key) and key != "field"}
    for key, value in _entries(comment):
        if key == "name":
            if not isinstance(atoms.info.get(key), str):
                atoms.info[key] = value
        elif str(atoms.info.setdefault(key, value)) != str(value):
            raise InputError(f"its {key}={atoms.info[key]} and {key}={value} contradict each other.")
    return atoms


def _entries(comment: str) -> Iterator[tuple[str, Any]]:
    """Yield what a comment says of the name, the field, the charge and the spin."""
    comment = re.sub(r"(?i)\bforce\s+field", "force_field", comment)
    for spelling, plain in _RESPELLED.items():
        comment = re.sub(spelling, plain, comment, flags=re.I)
    for key, text in _ASSIGNED.findall(comment):
        if (key := key.lower()) == "name":
            yield key, text.strip("\"'")
        elif meaning_of(key) or (key == "field" and not _A_WORD.fullmatch(text)):
            yield key, _value(text)
    for key, text in _IN_PROSE.findall(re.sub(r'"[^"]*"', "", comment)):
        if meaning_of(key):
            yield key.lower(), int(text)


def _read_bare_states(frames: list[tuple[str, Atoms]]) -> None:
    """Take a comment such as `-2 1` for charge and multiplicity, unless any of them cannot be that."""
    bare = [(int(found[1]), int(found[2]), atoms) for text, atoms in frames if (found := _BARE_STATE.fullmatch(text))]
    if all(count > 0 and (atoms.numbers.sum() - charge + count) % 2 for charge, count, atoms in bare):
        for charge, count, atoms in bare:
            atoms.info |= {"charge": charge, "multiplicity": count}
    else:
        warnings.warn(
            "the two numbers in an XYZ comment are ignored: as charge and multiplicity they do not fit the electrons.",
            stacklevel=1,
        )


def _warn_of_unclear_states(frames: list[tuple[str, Atoms]]) -> None:
    for comment, atoms in frames:
        if (found := _MAYBE_STATE.search(comment)) and atoms.calc is None and not any(map(meaning_of, atoms.info)):
            advice = "If it is a charge or a spin, write charge=... or multiplicity=..."
            warnings.warn(f"`{found[0]}` in an XYZ comment is ignored. {advice}", stacklevel=1)
            return


def _plain_frame(rows: list[tuple[int, str]]) -> Atoms:
    names, positions = [], np.zeros((len(rows), 3))
    for index, (number, line) in enumerate(rows):
        try:
            name, positions[index] = _atom(line)
        except ValueError:
            raise InputError(
                f"line {number} should be an element and three coordinates, but is {line.strip()[:60]!r}."
            ) from None
        names.append(name)
    return Atoms(elements_of(names, positions), positions)


def _extended_frame(comment: str, rows: list[tuple[int, str]]) -> Atoms:
    declared = _PROPERTIES.search(comment)
    fields = (declared[1] if declared else "species:S:1:pos:R:3").split(":")
    columns = [
        (name, kind)
        for name, kind, width in zip(fields[::3], fields[1::3], fields[2::3], strict=False)
        for _ in range(min(int(width), 10_000))
    ]
    if ("pos", "R") not in columns and ("positions", "R") not in columns:
        raise InputError("its Properties name no pos column.")
    tidy = [str(len(rows)), comment]
    for number, line in rows:
        words = line.split()[: len(columns)]
        try:
            tidy.append(" ".join(_tidy(word, *column) for word, column in zip(words, columns, strict=True)))
        except ValueError:
            raise InputError(
                f"line {number} should have the columns {':'.join(fields)}, but is {line.strip()[:60]!r}."
            ) from None
    atoms = next(read_xyz(io.StringIO("\n".join(tidy) + "\n"), 0))
    if ("species", "S") in columns and ("Z", "I") not in columns:
        column = columns.index(("species", "S"))
        atoms.numbers = elements_of([line.split()[column] for _, line in rows], atoms.positions)
    return atoms


def _tidy(word: str, name: str, kind: str) -> str:
    if name == "species":
        return _name(word) and "X"  # the element is decided once the positions are known
    return repr(_number(word)) if kind == "R" else word


def _is_atom(line: str) -> bool:
    try:
        return bool(_atom(line))
    except ValueError:
        return False


def _atom(line: str) -> tuple[str, list[float]]:
    symbol, x, y, z = line.split()[:4]
    return _name(symbol), [_number(x), _number(y), _number(z)]


def _name(word: str) -> str:
    if not is_atom_name(word):
        raise ValueError(word)
    return word


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return float(_FOREIGN_EXPONENT.sub("e", word))


def _value(text: str) -> int | float | np.ndarray | str:
    """Read a number or a vector. Other text is kept, for the structure's checks to refuse."""
    try:
        numbers = [_number(word) for word in text.replace("_JSON ", "").strip("\"'[]").replace(",", " ").split()]
    except ValueError:
        return text.strip("\"'")
    if len(numbers) != 1:
        return np.array(numbers)
    return int(numbers[0]) if numbers[0].is_integer() else numbers[0]
