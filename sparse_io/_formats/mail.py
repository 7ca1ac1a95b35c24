"""Mailboxes as events: a row for each recipient of each message. Only headers are parsed.

The `mailbox` module needs a path, so it reads neither compressed files nor archives nor streams.
"""

from __future__ import annotations

import email.utils
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC
from functools import partial

from sparse_io._core.errors import InvalidDataError, plural, warn
from sparse_io._core.table import Batch, fold
from sparse_io._formats import text
from sparse_io._formats.fields import Fields
from sparse_io._formats.streams import Source, byte_chunks

Headers = dict[str, list[str]]

_COLUMNS = (
    ("sender", "from"),
    ("recipient", "receiver", "to"),
    ("date", "time"),
    ("field",),
)
_RECIPIENTS = ("to", "cc", "bcc")
_BATCH_ROWS = 1 << 16
_HEADER = re.compile(rb"([!-9;-~]+)[ \t]*:(.*)", re.S)
_ADDRESS = re.compile(r"""(?<![^\s<>,;:"()])[^\s<>,;:"()@]+@[^\s<>,;:"()@]+""")
_SPELLED_OUT = re.compile(r"(\S) at ([\w-]+\.\w)")  # As in the archives of mailing lists.
# Zones that have one meaning, beyond the American ones of RFC 5322.
_HOURS_EAST = {"WET": 0, "WEST": 1, "CET": 1, "MET": 1, "CEST": 2, "MEST": 2, "EET": 2, "EEST": 3}
_HOURS_EAST |= {"HKT": 8, "SGT": 8, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_CLOCK = re.compile(rb"\d\d:\d\d")


class MailTable:
    """mbox files, or files of one message each, as in a Maildir."""

    is_text = True

    def __init__(self, sources: Sequence[Source], are_boxes: bool, wanted: Collection[str]) -> None:
        self._sources, self._are_boxes = sources, are_boxes
        others = f" and {len(sources) - 1:,} more files" if len(sources) > 1 else ""
        self.name, asked = sources[0].name + others, set(map(fold, wanted))
        self.columns = [next((n for n in names if n in asked), names[0]) for names in _COLUMNS]

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The rows. A message without recipients has one, in which that cell is empty."""
        fields, rows = Fields(self.name), self._events()
        while part := list(itertools.islice(rows, _BATCH_ROWS)):
            locate = partial(list.__getitem__, [place for place, _ in part])
            columns = [fields.from_objects([row[p] for _, row in part], locate) for p in positions]
            yield Batch(columns, locate)
        fields.report()

    def _events(self) -> Iterator[tuple[str, tuple[str | None, ...]]]:
        """A message that is filed in several folders was sent once."""
        seen, n_copies = set[int](), 0
        for place, headers in self._messages():
            rows = tuple(_rows(headers))
            if identifier := "".join(headers.get("message-id", ())).strip():
                if (key := hash((identifier, rows))) in seen:
                    n_copies += 1
                    continue
                seen.add(key)
            yield from ((place, row) for row in rows)
        if n_copies:
            warn(
                f"Skipped {plural(n_copies, 'message')} of {self.name} for repeating another's "
                "Message-ID, addresses and date."
            )

    def _messages(self) -> Iterator[tuple[str, Headers]]:
        for source in self._sources:
            if self._are_boxes:
                yield from _box(source)
            else:
                yield source.name, _headers(_top_lines(source))


def _top_lines(source: Source) -> list[bytes]:
    """The lines of a message up to its body, which need not be text."""
    data = b""
    for chunk in byte_chunks(source):
        data += chunk
        if end := re.search(rb"\n\r?\n", data):
            return data[: end.start()].splitlines()
        if len(data) > source.options.max_line:
            raise InvalidDataError(
                f"The headers of {source.name} are longer than the limit of "
                f"{source.options.max_line:,} bytes. Remove it, or give a larger max_line=..."
            )
    return data.splitlines()


def _box(source: Source) -> Iterator[tuple[str, Headers]]:
    """A line that starts with "From " opens a message, unless it is a sentence of a body."""
    lines, is_first = text.lines(source), True
    for number, line in lines:
        if line.startswith(b"From "):
            top = list(itertools.takewhile(bytes.strip, (later for _, later in lines)))
            headers = _headers(top)
            if headers and (is_first or _CLOCK.search(line) or "from" in headers):
                yield f"the message at line {number} of {source.name}", headers
        elif is_first and line.strip():
            raise InvalidDataError(
                f'Line {number} of {source.name} does not start with "From ", so it is no mbox '
                'file. For a single message, give format="eml".'
            )
        is_first = is_first and not line.strip()


def _headers(lines: Iterable[bytes]) -> Headers:
    headers: Headers = {}
    values: list[str] = [""]
    for line in lines:
        if line[:1] in b" \t":
            values[-1] += line.decode(errors="surrogateescape")
        elif found := _HEADER.match(line.removeprefix(b"\xef\xbb\xbf")):
            values = headers.setdefault(found[1].decode().lower(), [])
            values.append(found[2].decode(errors="surrogateescape"))
    return headers


def _rows(headers: Headers) -> Iterator[tuple[str | None, ...]]:
    sender = next(iter(_addresses(headers.get("from") or headers.get("sender", []))), None)
    date = _date(headers["date"][0]) if "date" in headers else None
    fields: dict[str | None, str | None] = {}
    for field in _RECIPIENTS:
        for address in _addresses(headers.get(field, [])):
            fields.setdefault(address, field)
    for recipient, first_field in (fields or {None: None}).items():
        yield sender, recipient, date, first_field


def _addresses(values: Iterable[str]) -> list[str]:
    found: list[str] = []
    for value in values:
        value = value if "@" in value else _SPELLED_OUT.sub(r"\1@\2", value)
        if set(value).isdisjoint('<:"('):  # The parser loses parts of a name, or of a loose list.
            for part in value.split(";" if ";" in value else ","):
                found += _ADDRESS.findall(part) or filter(None, [" ".join(part.split())])
            continue
        parsed = []
        with suppress(RecursionError):  # Comments nest.
            parsed = [address for _, address in email.utils.getaddresses([value]) if address]
        if "<" in value and "@" in value:  # In "Doe, Jo <jo@x>", Doe is no address.
            parsed = [address for address in parsed if "@" in address]
        found += parsed or _ADDRESS.findall(value)  # Newer parsers give up on a malformed list.
    return [address.lower() for address in found]


def _date(value: str) -> str:
    """The time in UTC; or else the text, to be read as any other date or reported as bad."""
    value = value.strip().replace(" -0000", " +0000")
    before, _, zone = value.rpartition(" ")
    value = f"{before} +{_HOURS_EAST[zone]:02}00" if zone in _HOURS_EAST else value
    with suppress(ValueError, OverflowError, IndexError):
        time = email.utils.parsedate_to_datetime(value)
        if time.tzinfo:  # There is none after what the parser does not know, such as "PM".
            return time.astimezone(UTC).isoformat()
    return value
