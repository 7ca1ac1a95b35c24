"""Mailboxes as events: a row for each recipient of each message. Only headers are parsed.

The `mailbox` module reads neither compressed files nor archives nor streams, and takes a patch that
is pasted into a body for a message. `email.parser` drops all headers after a malformed line.

The columns are sender (or from), recipient (receiver, to), date (time) and field, which is "to",
"cc" or "bcc". Addresses lose their names and capitals. Dates are in UTC unless `tz` is given. In an
mbox, a message without a usable Date takes the time of its "From " line, with a warning.

All folders count, trash too, and copies of a message count once. Drafts are skipped: those in a
folder Drafts, or marked so by Maildir, Gmail, Outlook or Thunderbird.
"""

from __future__ import annotations

import email.utils
import itertools
import re
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC

import pandas as pd

from sparse_io._errors import InvalidDataError, plural, warn
from sparse_io._files import UTF8, Source, byte_chunks, numbered_lines
from sparse_io._tables import Batch, Table, Wanted, all_names, normalize_name
from sparse_io._text_tables import FieldEncoder
from sparse_io._times import FIRST_SHORT_YEAR, DateText

Headers = dict[str, list[str]]

_COLUMNS = (
    ("sender", "from"),
    ("recipient", "receiver", "to"),
    ("date", "time"),
    ("field",),
)
_DATE = 2
_RECIPIENTS = ("to", "cc", "bcc")
_BATCH_ROWS = 1 << 16
_HEADER = re.compile(rb"([!-9;-~]+)[ \t]*:(.*)", re.S)
_ADDRESS = re.compile(r"""(?<![^\s<>,;:"()])[^\s<>,;:"()@]+@[^\s<>,;:"()@]+""")
_AT_IN_WORDS = re.compile(r"(\S) at ([\w-]+\.\w)")  # As in the archives of mailing lists.
# Zones that have one meaning, beyond the American ones of RFC 5322.
_HOURS_EAST = {"WET": 0, "WEST": 1, "CET": 1, "MET": 1, "CEST": 2, "MEST": 2, "EET": 2, "EEST": 3}
_HOURS_EAST |= {"HKT": 8, "SGT": 8, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_DATED = re.compile(rb"\d\d:\d\d.{0,20} \d{4}\b|\b\d{4}\b.{0,12}\d\d:\d\d")
_ARRIVAL = re.compile(
    rb"([A-Z][a-z]{2}) +(\d\d?) (\d\d?:\d\d(?::\d\d)?) (?:(\S+) )?(\d{4})( [+-]\d{4})?"
)
_PATCH = re.compile(rb"From [0-9a-f]{40,64} Mon Sep 17 00:00:00 2001")  # As git starts each one.
_DRAFTS_FOLDER = re.compile(r"(.*\.)?drafts?(\.mbox)?", re.I)
_DRAFT_FLAG = re.compile(r"[:;!]2,[A-Z]*D")
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|\([^()]*\)|<[^<>]*>|[^"(<,;:]+|.', re.S)


def open_mail(sources: Sequence[Source], wanted: Wanted) -> list[Table]:
    """One table of all the files, so that copies of a message in several of them count once."""
    return [MailTable(sources, all_names(wanted))]


class MailTable:
    """Files that are each an mbox, or else one message, as in a Maildir."""

    is_text = True

    def __init__(self, files: Sequence[Source], wanted: Collection[str]) -> None:
        self._files = files
        others = f" and {len(files) - 1:,} more files" if len(files) > 1 else ""
        self.name = files[0].name + others
        asked = set(map(normalize_name, wanted))
        self.columns = [next((n for n in names if n in asked), names[0]) for names in _COLUMNS]

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The rows. A message without recipients has one, in which that cell is empty."""
        fields, events = FieldEncoder(self.name, None), self._events()
        redated: dict[str, None] = {}
        while part := list(itertools.islice(events, _BATCH_ROWS)):
            places, arrivals, rows = zip(*part, strict=True)
            cells = list(map(list, zip(*rows, strict=True)))
            if _DATE in positions:
                for row in _without_usable_date(cells[_DATE]):
                    if arrival := _time_of_arrival(arrivals[row]):
                        cells[_DATE][row], redated[places[row]] = arrival, None
            locate = places.__getitem__
            yield Batch([fields.from_objects(cells[p], locate) for p in positions], locate)
        fields.report()
        if redated:
            warn(
                f"For {plural(len(redated), 'message')} without a usable Date, the time of the "
                f'line "From ..." was taken (first: {next(iter(redated))}).'
            )

    def _events(self) -> Iterator[tuple[str, bytes, tuple[str | None, ...]]]:
        """The place, the line "From ..." and the cells of each row. Skips drafts and copies."""
        seen: set[int] = set()
        n_copies = n_drafts = 0
        for source in self._files:
            unidentified = Counter[int]()
            messages = _mbox_messages(source) if source.format == "mbox" else _one_message(source)
            for place, opening, headers in messages:
                if _is_draft(source, headers):
                    n_drafts += 1
                    continue
                identity = _identity(headers, unidentified)
                # The sender's copy may have blind copies that the others lack.
                rows = {hash((identity, *row[:3])): row for row in _rows(headers)}
                if seen.issuperset(rows):
                    n_copies += 1
                yield from ((place, opening, row) for key, row in rows.items() if key not in seen)
                seen.update(rows)
        if n_copies:
            warn(f"Skipped {plural(n_copies, 'message')} of {self.name} for being a copy.")
        if n_drafts:
            warn(f"Skipped {plural(n_drafts, 'draft')} of {self.name} as never sent.")


def _identity(headers: Headers, unidentified: Counter[int]) -> Hashable:
    """The Message-ID. Without one, the headers and how often this file has had the same."""
    if identifier := "".join(headers.get("message-id", ())).strip():
        return identifier
    key = hash(repr(headers))
    unidentified[key] += 1
    return key, unidentified[key]


def _is_draft(source: Source, headers: Headers) -> bool:
    """Judged by its folder, a Maildir's flag, or the mark of Outlook, Thunderbird or Gmail."""
    labels = {
        label.strip() for line in headers.get("x-gmail-labels", ()) for label in line.split(",")
    }
    return (
        any(map(_DRAFTS_FOLDER.fullmatch, source.place.parts))
        or _DRAFT_FLAG.search(source.file_name) is not None
        or "1" in map(str.strip, headers.get("x-unsent", ()))
        or "x-mozilla-draft-info" in headers
        or not labels.isdisjoint(("Draft", "Drafts"))
    )


def _one_message(source: Source) -> Iterator[tuple[str, bytes, Headers]]:
    yield source.name, b"", _headers(_top_lines(source))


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


def _mbox_messages(source: Source) -> Iterator[tuple[str, bytes, Headers]]:
    """The place of each message, its line "From ...", and the headers that follow that."""
    # The bodies come in any encodings, and must not decide that of the addresses.
    options = replace(source.options, encoding=source.options.encoding or UTF8)
    lines = numbered_lines(replace(source, options=options))
    is_first, holds_patches = True, False
    for number, line in lines:
        if line.startswith(b"From "):
            holds_patches |= is_first and _PATCH.match(line) is not None
            if _PATCH.match(line) and not holds_patches:
                continue
            top = list(itertools.takewhile(bytes.strip, (later for _, later in lines)))
            headers = _headers(top)
            if headers and (is_first or _opens_message(line, headers)):
                yield f"the message at line {number} of {source.name}", line, headers
        elif is_first and line.strip():
            raise InvalidDataError(
                f'Line {number} of {source.name} does not start with "From ", so it is no mbox '
                'file. For a single message, give format="eml".'
            )
        is_first = is_first and not line.strip()


def _opens_message(line: bytes, headers: Headers) -> bool:
    """Whether a line "From ..." starts a message, and is no sentence in a body."""
    is_bare = len(line.split()) <= 2
    return bool(_DATED.search(line)) or ("from" in headers and (is_bare or "message-id" in headers))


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
        value = value if "@" in value else _AT_IN_WORDS.sub(r"\1@\2", value)
        if set(value).isdisjoint('<:"('):  # The parser loses parts of a name, or of a loose list.
            for part in value.split(";" if ";" in value else ","):
                found += _ADDRESS.findall(part) or filter(None, [" ".join(part.split())])
            continue
        value = _without_names(value)
        parsed = []
        with suppress(RecursionError):  # Comments nest.
            parsed = [address for _, address in email.utils.getaddresses([value]) if address]
        if "<" in value and "@" in value:  # In "Doe, Jo <jo@x>", Doe is no address.
            parsed = [address for address in parsed if "@" in address]
        found += parsed or _ADDRESS.findall(value)  # Newer parsers give up on a malformed list.
    return [address.lower() for address in found]


def _without_names(value: str) -> str:
    """Drop what stands before each `<address>`: a name may look like an address itself."""
    tokens: list[str] = []
    start = 0  # Of the last recipient's tokens.
    for token in _TOKEN.findall(value):
        if token.startswith("<") and token.endswith(">"):
            del tokens[start:]
        tokens.append(token)
        if token in ",;:" or token.endswith(">"):
            start = len(tokens)
    return "".join(tokens)


def _date(value: str) -> str:
    """The time in UTC; or else the text, to be read as any other date or reported as bad."""
    value = value.strip().replace(" -0000", " +0000")
    before, _, zone = value.rpartition(" ")
    if zone in _HOURS_EAST:
        value = f"{before} +{_HOURS_EAST[zone]:02}00"
    with suppress(ValueError, OverflowError, IndexError):
        time = email.utils.parsedate_to_datetime(value)
        # RFC 5322, section 4.3: years of two digits from 50 on, and of three, count from 1900.
        if time.year < 1000:
            time = time.replace(year=time.year + 1900)
        elif time.year >= FIRST_SHORT_YEAR + 100 and str(time.year) not in value:
            time = time.replace(year=time.year - 100)
        if time.tzinfo:  # There is none after what the parser does not know, such as "PM".
            return time.astimezone(UTC).isoformat()
    return value


def _without_usable_date(dates: Sequence[str | None]) -> list[int]:
    """The rows whose date is absent, unreadable or ambiguous."""
    odd = list({date for date in dates if date and date.isascii() and not date.endswith("+00:00")})
    text = DateText(pd.Index(odd, dtype=str))
    is_usable = text.times(day_first=False).is_valid & ~text.needs_order
    unusable = set(itertools.compress(odd, ~is_usable))
    return [
        row for row, date in enumerate(dates) if not date or not date.isascii() or date in unusable
    ]


def _time_of_arrival(line: bytes) -> str | None:
    """The time in a line "From ...", which is in UTC unless it says otherwise (RFC 4155)."""
    found = _ARRIVAL.search(line)
    if found is None or _PATCH.match(line):
        return None
    month, day, clock, zone, year, offset = (part.decode("latin-1") for part in found.groups(b""))
    time = _date(f"{day} {month} {year} {clock} {zone or offset.strip() or '+0000'}")
    # Programs that do not know the time write the start of 1970.
    return time if time.endswith("+00:00") and not time.startswith("1970-01-01") else None
