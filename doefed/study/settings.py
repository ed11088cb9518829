"""Settings, `section.key=value`, whose values are read by their key's type and so need no quotes."""

import json
import re
import tomllib
from collections.abc import Mapping
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import Any

from doefed.errors import InputError
from doefed.study.key_faults import unknown_key
from doefed.study.key_types import KeyType, Place, key_name, known_part

_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|(?<!\w)'[^']*'|.""", re.S)


def set_keys(values: Mapping[str, Any]) -> list[str]:
    """Settings from Python values, such as {"envelopes.method": "static"}. None unsets a key."""
    settings = []
    for name, value in values.items():
        if isinstance(value, Mapping):
            settings += set_keys({f"{name}.{inner}": item for inner, item in value.items()})
        else:
            settings.append(f"{name}={_written(value)}")
    return settings


def _written(value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name} = {_written(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_written, value)) + "]"
    if isinstance(value, str | Path):
        text = value.as_posix() if isinstance(value, Path) else value
        return text if re.fullmatch(r"[\w./:+@-]+", text) else json.dumps(text, ensure_ascii=False)
    if isinstance(value, date):
        return value.isoformat()
    return "" if value is None else str(value).lower()


def apply_setting(table: dict[str, Any], setting: str) -> Place:
    """Put one setting into a study's table, and say where."""
    name, equals, text = setting.partition("=")
    if not equals or not name.strip():
        raise InputError(f"--set {setting}: this is not section.key=value. Write it as --set time.step_s=300.")
    place = _place(name)
    known, kind = known_part(place)
    if known != place:
        raise InputError(f"--set {name}: {unknown_key(place[: len(known) + 1], place)}")
    if not text.strip() and not (kind.optional or kind.takes(str)):
        raise InputError(f"--set {setting}: the value is empty, and this key cannot be unset. Give it a value.")
    holder: Any = table
    try:
        for part, inner in pairwise(place):
            in_list = isinstance(part, int) or isinstance(inner, int)
            holder = holder[part] if in_list else holder.setdefault(part, {})
        holder[place[-1]] = _value(text.strip(), kind)
    except (LookupError, TypeError, AttributeError):
        raise InputError(
            f"--set {name}: the study has nothing there to change. Lists count from 0; or set the whole of "
            f"{key_name(place[:-1])}."
        ) from None
    return place


def _place(name: str) -> Place:
    """From feeders[0].name or feeders.0.name."""
    parts = re.findall(r"[^.\[\]\s\"']+", name)
    return tuple(int(part) if re.fullmatch(r"[0-9]{1,9}", part) else part for part in parts) or (name,)


def _value(text: str, kind: KeyType | None) -> Any:
    """What cannot be read is left as text, for the study model to refuse in its own words."""
    if kind is None:
        return text
    if not text and kind.optional:
        return None
    if kind.takes(str, Path) or kind.words:
        return _text(_unquoted(text), kind)
    if kind.takes(tuple, list) and text.startswith("[") and text.endswith("]"):
        return [_value(item, kind.child(0)) for item in _items(text[1:-1])]
    if (kind.keys or kind.takes(dict)) and text.startswith("{") and text.endswith("}"):
        return _inline_table(text[1:-1], kind)
    try:
        return tomllib.loads(f"value = {text.lower() if text.isalpha() else text}")["value"]
    except (ValueError, RecursionError):
        return text


def _text(text: str, kind: KeyType) -> str:
    """A path is made absolute here, since it is relative to the working folder and not to the study."""
    is_path = kind.takes(Path) and text and text not in kind.words and not text.startswith("~")
    return str(Path.cwd() / text.replace("\\", "/")) if is_path else text


def _unquoted(text: str) -> str:
    if not re.fullmatch(r""""([^"\\]|\\.)*\\?"|'[^']*'""", text):
        return text
    only_escapes = text[0] == '"' and "\\" not in re.sub(r'\\[\\"]', "", text)  # C:\new has no line break in it
    return re.sub(r'\\([\\"])', r"\1", text[1:-1]) if only_escapes else text[1:-1]


def _inline_table(text: str, kind: KeyType) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for item in _items(text):
        name, _, value = (part.strip() for part in item.partition("="))
        name, dot, inner = name.strip("\"'").partition(".")
        child = kind.child(name)
        if dot and child and isinstance(table.get(name, {}), dict):
            table[name] = table.get(name, {}) | _inline_table(f"{inner}={value}", child)
        else:
            table[name] = _value(value, child)
    return table


def _items(text: str) -> list[str]:
    """Split at the commas that are outside quotes and brackets."""
    items, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    return [item.strip() for item in items if item.strip()]
