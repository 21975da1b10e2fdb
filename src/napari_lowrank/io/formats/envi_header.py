"""The text of ENVI headers.

GDAL rejects a byte-order mark and drops fields with unusual spacing, so they are parsed here.
"""

import codecs
import re
import textwrap
from collections import deque
from collections.abc import Iterable, Mapping
from pathlib import Path

from napari_lowrank._warnings import warn

_LARGEST = 16 * 2**20  # Bytes: a guard against reading an image as text, far above any header.
_CLOSERS = {"{": "}", "[": "]"}  # Some programs print a list as Python does.
# What is not UTF-8 is taken for cp1252, a superset of printable Latin-1.
_STRAY_BYTES = {0xDC00 + n: bytes([n]).decode("cp1252", errors="replace") for n in range(128, 256)}


def decoded(raw: bytes) -> str:
    """Return text that may be UTF-8, UTF-16 or Windows' western code page."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if b"\0" in raw[:2] and raw[:2].strip(b"\0"):  # UTF-16 without its mark
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be", errors="replace")
    # A header that several programs have edited can mix encodings, even within a line.
    return raw.decode("utf-8-sig", errors="surrogateescape").translate(_STRAY_BYTES)


def is_header(path: Path) -> bool:
    """Return whether `path` is a file that starts as an ENVI header does."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return bool(re.match(r"(\s|[;#].*[\r\n])*ENVI\b", decoded(file.read(1024)), re.IGNORECASE))


def field_name(spelling: str) -> str:
    """Return a field's name in the form that all its spellings share."""
    return " ".join(spelling.lower().replace("_", " ").split())


class Header:
    """The fields of an ENVI header, under lower-case names and without empty ones."""

    def __init__(self, path: Path):
        self.path = path
        if not is_header(path) or path.stat().st_size > _LARGEST:
            raise ValueError(
                f"{path} is not an ENVI header, which is text whose first line is ENVI. "
                "Convert other formats to ENVI or GeoTIFF, for example with gdal_translate."
            )
        self.fields: dict[str, str] = {}
        self.spellings: dict[str, str] = {}
        self.conflicts: dict[str, str] = {}
        text = decoded(path.read_bytes()).rstrip("\0\x1a")
        stripped = (line.strip() for line in re.split(r"\r\n|\r|\n", text))
        lines = deque(line for line in stripped if line and not line.startswith(";"))
        name = ""
        while lines:
            line = lines.popleft()
            if line.startswith("{") and name and name not in self.fields:
                value = line  # The brace is on the line after the equals sign.
            elif "=" in line and not line.startswith("#"):
                spelling, _, value = line.partition("=")
                name, value = field_name(spelling), value.strip()
                self.spellings[name] = spelling.strip()
            else:
                continue
            if value[:1] in _CLOSERS:
                value = self._whole_list(name, value, lines)
            if value.strip("{}[] \t\n"):
                if self.fields.get(name, value).lower() != value.lower():
                    self.conflicts[name] = self.fields[name]
                self.fields[name] = value

    def _whole_list(self, name: str, first: str, lines: deque[str]) -> str:
        """Return a field that starts with a bracket, taking the rest of it from `lines`."""
        parts, closer = [first], _CLOSERS[first[0]]
        following = re.compile(r"[\w ]+=\s*\{" if closer == "}" else r"[\w ]+=")
        while closer not in parts[-1] and lines and not following.match(lines[0]):
            parts.append(lines.popleft())
        if closer in parts[-1]:
            value = "\n".join(parts)
            return value.rpartition("}")[0] + "}" if closer == "}" else value
        end = next((n for n in range(1, len(parts)) if re.match(r"[\w ]+=", parts[n])), len(parts))
        lines.extendleft(reversed(parts[end:]))
        warn(
            f"In {self.path}, the {first[0]} of {name!r} is never closed, so it is taken to end "
            f"at the next field. Add {closer}."
        )
        return "\n".join(parts[:end]) + closer

    def text(self, name: str) -> str | None:
        """Return a field without its braces, quotes or comment, or None if the header lacks it."""
        if name in self.conflicts:
            raise ValueError(
                f"{self.path} gives {name!r} twice, as {self.conflicts[name][:40]} and as "
                f"{self.fields[name][:40]}. Delete the wrong one."
            )
        if (value := self.fields.get(name)) is None:
            return None
        if _CLOSERS.get(value[0]) == value[-1]:
            return value[1:-1].strip()
        return re.sub(r"""^(["'])(.*)\1$""", r"\2", re.split(r";|\s#", value)[0].strip())

    def items(self, name: str) -> list[str]:
        """Return the entries of a list, less the empty ones that stray commas leave."""
        entries = (" ".join(entry.split()) for entry in (self.text(name) or "").split(","))
        return [entry for entry in entries if entry]

    def numbers(self, name: str) -> list[float]:
        """Return a list of numbers, which is empty if the header lacks it."""
        numbers = []
        for word in re.findall(r"[^\s,\[\]()]+", self.text(name) or ""):
            try:
                numbers.append(float(word))
            except ValueError:
                raise ValueError(
                    f"In {self.path}, {name!r} holds {word[:40]!r}, which is not a number. "
                    "Correct it, or delete the field."
                ) from None
        return numbers

    def number(self, name: str) -> float | None:
        """Return a number, which may be repeated for each band."""
        numbers = self.numbers(name)
        if len(set(map(repr, numbers))) > 1:
            raise ValueError(
                f"In {self.path}, {name!r} is {self.fields[name][:40]}. "
                "Give one number, with a point for decimals and no separators."
            )
        text = self.text(name) or ""
        return int(text) if re.fullmatch(r"[+-]?\d+", text) else next(iter(numbers), None)

    def integer(self, name: str, least: int, default: int | None = None) -> int:
        """Return a whole number that is at least `least`."""
        value = self.number(name)
        if value is None and default is None:
            raise ValueError(f"{self.path} has no {name!r}. Add the line '{name} = ...'.")
        value = default if value is None else value
        if value is None or not (least <= value < 2**63 and value == int(value)):
            raise ValueError(
                f"In {self.path}, {name!r} is {value}. Give a whole number from {least} up."
            )
        return int(value)


def plain_text(text: object) -> str:
    """Return text on one line and without braces, which would end a field early."""
    return " ".join(str(text).replace("{", "(").replace("}", ")").split())


def braced(entries: Iterable[object], *, per_line: int = 6) -> str:
    """Return a list field. Its lines are short, as GDAL drops very long ones."""
    # A comma would split an entry, and a semicolon at the start of a line would hide it.
    words = [plain_text(entry).replace(",", ";").lstrip("; ") or "-" for entry in entries]
    lines = (", ".join(words[start : start + per_line]) for start in range(0, len(words), per_line))
    return "{\n " + ",\n ".join(lines) + "}"


def free_text(text: object) -> str:
    """Return a field of any text, in braces where it needs them."""
    line = plain_text(text)
    if len(line) <= 200 and not re.search("[,;=]", line):
        return line
    lines = textwrap.wrap(line, 200, break_long_words=False, break_on_hyphens=False)
    return "{" + "\n ".join(line.lstrip("; ") for line in lines) + "}"


def is_whole_field(spelling: str, value: str) -> bool:
    """Return whether this text would be read back as one field, and start no other."""
    one = r"\{[^}]*\}|\{[^\n]*\}|\[[^\]=]*\]|[^{\n][^\n]*"
    plain_name = re.fullmatch(r"[^=;#{\n][^=\n]*", spelling)
    return bool(plain_name and re.fullmatch(one, value) and "\r" not in spelling + value)


def header_text(fields: Mapping[str, object]) -> str:
    """Return a header with these fields, whose values are already safe."""
    return "ENVI\n" + "".join(f"{name} = {value}\n" for name, value in fields.items())
