"""The one place where a file that a person typed becomes text, and then plain data."""

import codecs
import logging
import tomllib
from pathlib import Path
from typing import Any

import yaml

from blochscope.base._errors import InputError

MAX_TEXT_BYTES = 1_000_000
_MAX_YAML_NODES = 100_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_log = logging.getLogger("blochscope")


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark and with any line ending."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_TEXT_BYTES:,} bytes for a settings file.")
    text = _decode(raw, path).replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\u00a0", " ")  # Text pasted from a web page has no-break spaces.
    if "\x00" in text:
        raise InputError(f"{path} is not a text file.")
    if not text.strip():
        raise InputError(f"{path} is empty. `blochscope init` writes files to start from.")
    return text


def _decode(raw: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) // 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or b"\x00" in raw:
            raise InputError(f"{path} is not a text file, or is cut short. Save it as UTF-8.") from error
    _log.warning("%s is not UTF-8, so it was read as Windows-1252. Check its accents.", path)
    return raw.decode("cp1252", errors="replace")


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """Parse TOML; the error quotes the line at fault."""
    try:
        return tomllib.loads(text)
    except RecursionError as error:
        raise InputError(f"{source} is nested too deeply.") from error
    except ValueError as error:
        number = str(error).partition("at line ")[2].partition(",")[0]
        line = (
            f" The line is: {text.split(chr(10))[int(number) - 1].strip()[:100]}" if number.isdigit() else ""
        )
        raise InputError(
            f'{source} is not valid TOML: {error}. Texts and quantities need straight quotes, as in "40 ns".{line}'
        ) from error


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        # PyYAML would let the last of two equal keys win, which could silently replace a safety limit.
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.YAMLError(f"{key.value!r} is given twice (line {key.start_mark.line + 1})")
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def parse_yaml(text: str, source: str) -> dict[str, Any]:
    """Parse YAML into plain data. Tags that build Python objects are refused."""
    try:
        data = yaml.load(text, Loader=_Loader)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise InputError(f"{source} is not valid YAML: {' '.join(str(error).split())}") from error
    if not isinstance(data, dict):
        raise InputError(f"{source} must hold `name: value` entries.")
    pending, visited = [data], 0
    while pending:
        node = pending.pop()
        if isinstance(node, dict | list):
            visited += len(node)
            if visited > _MAX_YAML_NODES:
                raise InputError(f"{source} expands to more than the limit of {_MAX_YAML_NODES:,} entries.")
            pending.extend(node.values() if isinstance(node, dict) else node)
    return data
