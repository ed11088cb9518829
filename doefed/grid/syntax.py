"""The words of an OpenDSS command, split as OpenDSS splits them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from doefed.errors import InputError

QUOTES = ('""', "''", "()", "[]", "{}")

_QUOTED = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?"""
_WORD = rf"(?:{_QUOTED}|(?:[^ \t,=!/]+|/(?!/))*)"
_PARAMETER = re.compile(rf"[ \t]*(?!!|//|$)({_WORD})[ \t]*(?:=[ \t]*({_WORD})[ \t]*)?[,=]?")


class Parameter(NamedTuple):
    """`name=value`, or a value known by its position, whose name is empty."""

    name: str
    value: str


def parameters(text: str) -> Iterator[Parameter]:
    """Each parameter up to any comment, with its quotes taken off."""
    position = 0
    while found := _PARAMETER.match(text, position):
        first, second = found.groups()
        yield Parameter("", _bare(first)) if second is None else Parameter(_bare(first), _bare(second))
        position = found.end()


def _bare(word: str) -> str:
    for opening, closing in map(tuple, QUOTES):
        if word.startswith(opening):
            return word[1:].removesuffix(closing)
    return word


def spell(given: Iterable[Parameter]) -> str:
    """Text that OpenDSS reads back as these parameters."""
    return " ".join(f"{name}={_quoted(value)}" if name else _quoted(value) for name, value in given)


def _quoted(value: str) -> str:
    if re.fullmatch(r"[\w.+-]+", value):
        return value
    for opening, closing in map(tuple, QUOTES):
        if closing not in value:
            return opening + value + closing
    raise InputError(f"'{value[:60]}' holds every kind of quote and bracket, so OpenDSS cannot take it. Rename it.")


def expand(word: str, names: Sequence[str]) -> str | None:
    """The name that a word stands for: itself, or else the first that begins with it."""
    word = word.lower()
    return word if word in names else next((name for name in names if word and name.startswith(word)), None)


def named(given: Iterable[Parameter], names: Sequence[str]) -> Iterator[Parameter]:
    """The parameters under their full names. One that is unknown is left for OpenDSS to refuse."""
    position = -1
    for name, value in given:
        if not value:
            return  # OpenDSS reads no further
        full = expand(name, names) if name else next(iter(names[position + 1 :]), None)
        position = names.index(full) if full else len(names)
        yield Parameter(full or name, value)
