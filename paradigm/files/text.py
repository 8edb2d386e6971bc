"""Text and settings files, whatever editor saved them."""

import codecs
import json
import logging
import re
import tomllib
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from paradigm import limits
from paradigm.errors import InputError

log = logging.getLogger(__name__)

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Another script's code page reads as nothing but accents, and damaged UTF-8 as pairs that start with Ã.
_NOT_WESTERN = re.compile(r"[¡-ÿ]{4}|(?:[À-ÿ] ){5}|Ã[¡-¿]")
_DECIMAL_COMMA = re.compile(r"^([ \t]*\w+[ \t]*=[ \t]*[-+]?\d+),(\d+[ \t]*(?:#.*)?)$", re.MULTILINE)


def require_file(path: Path, most_bytes: int | None = None) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder, and a file is needed.")
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if most_bytes is not None:
        limits.require_at_most(path.stat().st_size, most_bytes, "bytes", path)


def read_text(path: Path, most_bytes: int = limits.TEXT_BYTES) -> str:
    """The file's text, with Unix line ends and accents in one form."""
    require_file(path, most_bytes)
    text = _decode(path.read_bytes(), path)
    if "\0" in text:
        raise InputError(f"{path} is not a text file.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a"))


def _decode(raw: bytes, path: Path) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    head = raw[:4000]
    if marked is None and head.count(0) > len(head) / 20:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        place = f"{path}, line {raw.count(10, 0, error.start) + 1}"
    try:
        text = None if marked else raw.decode("cp1252")
    except UnicodeDecodeError:
        text = None
    if text is None or _NOT_WESTERN.search(text):
        raise InputError(f"{place}: this is not text in a known encoding. Save the file as UTF-8.")
    log.warning("%s is not UTF-8; the file was read as Windows-1252 (Western European).", place)
    return text


def read_toml(path: Path) -> dict[str, Any]:
    """A TOML file's tables. Keys may be in any case, numbers may have decimal commas."""
    lines = read_text(path, limits.SETTINGS_BYTES).replace("\xa0", " ").split("\n")
    first = next((number for number, line in enumerate(lines) if line.strip()), 0)
    if lines[first].strip() and not re.search(r"[=\[#]", lines[first]) and len(lines) > first + 2:
        log.warning("%s, line %d was taken as a title and skipped.", path, first + 1)
        lines[first] = ""
    try:
        return _lower_keys(tomllib.loads(_DECIMAL_COMMA.sub(r"\1.\2", "\n".join(lines))), path, 0)
    except RecursionError:
        raise _too_deep(path) from None
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"line (\d+)", str(error))
        line = lines[int(found[1]) - 1].strip() if found else ""
        hint = ' Use straight quotes (").' if re.search("[\u201c\u201d\u201e\u2018\u2019]", line) else ""
        if "\\" in line:
            hint = " Put text with a backslash in single quotes."
        raise InputError(f"{path} is not valid TOML: {error}: {line:.80}{hint}") from None
    except InputError:
        raise
    except ValueError as error:  # Python refuses integers of thousands of digits
        raise InputError(f"{path} is not valid TOML: {error}") from None


def _too_deep(path: object) -> InputError:
    return InputError(f"{path} is nested too deeply; the limit is {limits.NESTING} levels.")


def _lower_keys(value: Any, path: Path, depth: int) -> Any:
    if depth > limits.NESTING:
        raise _too_deep(path)
    if isinstance(value, list):
        return [_lower_keys(item, path, depth + 1) for item in value]
    if not isinstance(value, dict):
        return value
    lowered = {}
    for key, item in value.items():
        if key.strip().lower() in lowered:
            raise InputError(f"{path}: '{key}' is given twice, in different letter case. Remove one.")
        lowered[key.strip().lower()] = _lower_keys(item, path, depth + 1)
    return lowered


def read_json(path: Path) -> dict[str, Any]:
    return parse_json(read_text(path), path)


def parse_json(text: str, path: object) -> dict[str, Any]:
    try:
        content = json.loads(text)
    except RecursionError:
        raise _too_deep(path) from None
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno} is not valid JSON: {error.msg}.") from None
    except ValueError as error:  # Python refuses integers of thousands of digits
        raise InputError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} should hold one JSON object.")
    return content


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which becomes `path` only once it is whole."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{path.name}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")
