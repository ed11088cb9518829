"""What the study model says that a key holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Self, Union, get_args, get_origin

from pydantic import BaseModel

from doefed.study.keys import Study

Place = tuple[str | int, ...]
"""A key's sections and name, with the position in any list."""


@dataclass(frozen=True)
class KeyType:
    """The alternatives that a key accepts, without their validators."""

    options: tuple[Any, ...]

    @classmethod
    def of(cls, annotation: Any) -> Self:
        origin, arguments = get_origin(annotation), get_args(annotation)
        if origin is Annotated:
            return cls.of(arguments[0])
        if origin in (Union, UnionType):
            return cls(tuple(option for argument in arguments for option in cls.of(argument).options))
        return cls((annotation,))

    def takes(self, *types: type) -> bool:
        return any((get_origin(option) or option) in types for option in self.options)

    @property
    def optional(self) -> bool:
        return NoneType in self.options

    @property
    def words(self) -> list[str]:
        literals = [option for option in self.options if get_origin(option) is Literal]
        return [word for literal in literals for word in get_args(literal) if isinstance(word, str)]

    @property
    def keys(self) -> dict[str, Any]:
        """A section's keys with their annotations; empty for anything else."""
        sections = [
            o for o in self.options if get_origin(o) is None and isinstance(o, type) and issubclass(o, BaseModel)
        ]
        return {name: field.annotation for section in sections for name, field in section.model_fields.items()}

    def child(self, part: str | int) -> Self | None:
        """The type of a section's key, a table's entry or a list's item, if there can be one."""
        if part in self.keys:
            return self.of(self.keys[str(part)])
        for option in self.options:
            if get_origin(option) is dict and isinstance(part, str):
                return self.of(get_args(option)[1])
            if get_origin(option) in (tuple, list) and isinstance(part, int):
                return self.of(get_args(option)[0])
        return None


def known_part(place: Sequence[str | int]) -> tuple[Place, KeyType]:
    """As much of a place as the study model knows, and the type that it has there."""
    found = KeyType.of(Study)
    for depth, part in enumerate(place):
        child = found.child(part)
        if child is None:
            return tuple(place[:depth]), found
        found = child
    return tuple(place), found


def key_name(place: Sequence[str | int]) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place).removeprefix(".")


def all_key_names(place: Place = ()) -> list[str]:
    """The full name of every key and section, apart from those inside lists."""
    places = [(*place, name) for name in known_part(place)[1].keys]
    return [name for inner in places for name in (key_name(inner), *all_key_names(inner))]
