"""Made-up logs in each text format, and the pandas script that an analyst would write for each.

Every log has the same events: 200 clients ask for 50 pages, four times a second.
"""

from __future__ import annotations

import json
import string
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_ROWS_AT_ONCE, _ROWS_A_SECOND, _START = 100_000, 4, 1709510400
_CLOCKS = {"date": "%Y-%m-%d", "clock": "%H:%M:%S", "apache": "%d/%b/%Y:%H:%M:%S"}
_AGENT = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 Chrome/120.0 Safari/537.36"

Keys = list["pd.Series[Any]"]


@dataclass(frozen=True)
class Log:
    """A format: the template of a `row`, the `modes` of `read`, and the same `keys` from pandas.

    With `between`, the log is a folder of pages, whose rows have that between them.
    """

    row: str
    modes: list[str]
    keys: Callable[[Path], Keys]
    header: str = ""
    footer: str = ""
    between: str = ""
    split: str | None = None

    def write(self, path: Path, n_rows: int) -> None:
        """Save so many rows."""
        parts = (
            _text(self.row + (self.between or "\n"), first, min(_ROWS_AT_ONCE, n_rows - first))
            for first in range(0, n_rows, _ROWS_AT_ONCE)
        )
        if self.between:
            path.mkdir()
            for number, part in enumerate(parts):
                rows = part.removesuffix(self.between)
                (path / f"{number:04}.json").write_text(self.header + rows + self.footer)
        else:
            with path.open("w") as file:
                file.write(self.header)
                file.writelines(parts)
                file.write(self.footer)


def _text(template: str, first: int, n_rows: int) -> str:
    rng = np.random.default_rng(first)
    seconds, rows = np.unique((first + np.arange(n_rows)) // _ROWS_A_SECOND, return_inverse=True)
    times = pa.array(_START + seconds, pa.timestamp("s"))
    fields = {
        "client": pa.array(1 + rng.zipf(1.3, n_rows) % 200),
        "page": pa.array(1 + rng.zipf(1.3, n_rows) % 50),
        "size": pa.array(rng.integers(40, 60_000, n_rows)),
        "epoch": pa.array(_START + seconds[rows]),
    }
    pieces = []
    for literal, name, _, _ in string.Formatter().parse(template):
        pieces.append(literal)
        if name in _CLOCKS:
            pieces.append(pc.strftime(times, _CLOCKS[name]).take(rows))
        elif name:
            pieces.append(fields[name].cast(pa.string()))
    return "".join(pc.binary_join_element_wise(*pieces, "").to_pylist())


def _days(times: pd.Series[Any], **how: Any) -> pd.Series[Any]:
    days: pd.Series[Any] = pd.to_datetime(times, **how).dt.floor("D")
    return days


def _edges(path: Path) -> Keys:
    df = pd.read_csv(path, sep=r"\s+", comment="%", header=None)
    return [df[0], df[1], _days(df[df.columns[-1]], unit="s")]


def _w3c(path: Path) -> Keys:
    df = pd.read_csv(path, sep=" ", comment="#", header=None, usecols=[0, 1, 4, 8])
    return [df[8], df[4], _days(df[0] + " " + df[1], format="%Y-%m-%d %H:%M:%S")]


def _combined(path: Path) -> Keys:
    """It leaves out the offset, and keeps the method and the protocol around the path."""
    df = pd.read_csv(path, sep=" ", escapechar="\\", header=None, usecols=[0, 3, 5])
    return [df[0], df[5], _days(df[3], format="[%d/%b/%Y:%H:%M:%S")]


def _nfdump(path: Path) -> Keys:
    df = pd.read_csv(path, usecols=["ts", "sa", "da"], dtype=str).iloc[:-3]
    return [df["sa"], df["da"], _days(df["ts"], format="%Y-%m-%d %H:%M:%S")]


def _vpc(path: Path) -> Keys:
    df = pd.read_csv(path, sep=" ", usecols=["srcaddr", "dstaddr", "start"], na_values="-")
    return [df["srcaddr"], df["dstaddr"], _days(df["start"], unit="s")]


def _pages(folder: Path, key: str, columns: Callable[[pd.DataFrame], pd.DataFrame]) -> pd.DataFrame:
    """`pd.json_normalize` is the usual call, and slower."""
    pages = (json.loads(page.read_bytes())[key] for page in sorted(folder.iterdir()))
    return pd.concat([columns(pd.DataFrame(page)) for page in pages], ignore_index=True)


def _cloudtrail(folder: Path) -> Keys:
    df = _pages(
        folder, "Records", lambda df: df.assign(userIdentity=df.userIdentity.str.get("userName"))
    )
    return [df["userIdentity"], df["eventName"], _days(df["eventTime"], format="ISO8601")]


def _openalex(folder: Path) -> Keys:
    def with_authors(works: pd.DataFrame) -> pd.DataFrame:
        df = works.explode("authorships")
        return df.assign(authorships=df["authorships"].str.get("author").str.get("display_name"))

    df = _pages(folder, "results", with_authors)
    return [df["authorships"], df["type"], _days(df["publication_date"], format="ISO8601")]


LOGS = {
    "SNAP": Log("{client} {page} {epoch}", ["1", "2", "3:day"], _edges),
    "KONECT": Log("{client} {page}  1\t{epoch} ", ["1", "2", "4:day"], _edges, "% asym positive\n"),
    "W3C": Log(
        "{date} {clock} 10.0.0.1 GET /page/{page} - 443 - 192.0.2.{client} "
        + f"{_AGENT.replace(' ', '+')} - 200 0 0 {{size}}",
        ["c-ip", "cs-uri-stem", "date+time:day"],
        _w3c,
        "#Software: Microsoft Internet Information Services 10.0\n#Fields: date time s-ip "
        "cs-method cs-uri-stem cs-uri-query s-port cs-username c-ip cs(User-Agent) cs(Referer) "
        "sc-status sc-substatus sc-win32-status time-taken\n",
    ),
    "combined": Log(
        '192.0.2.{client} - - [{apache} +0000] "GET /page/{page} HTTP/1.1" 200 {size} '
        + f'"https://example.org/" "{_AGENT}"',
        ["client", "path", "time:day"],
        _combined,
    ),
    "nfdump": Log(
        "{date} {clock},{date} {clock},0.0,192.0.2.{client},10.0.0.{page},{size},443,TCP,3,{size}",
        ["sa", "da", "ts:day"],
        _nfdump,
        "ts,te,td,sa,da,sp,dp,pr,ipkt,ibyt\n",
        "Summary\nflows,bytes,packets,avg_bps,avg_pps,avg_bpp\n3,760,8,1,0,95\n",
    ),
    "VPC flows": Log(
        "2 123456789010 eni-1235b8ca123456789 192.0.2.{client} 10.0.0.{page} {size} 443 6 20 "
        "{size} {epoch} {epoch} ACCEPT OK",
        ["srcaddr", "dstaddr", "start:day"],
        _vpc,
        "version account-id interface-id srcaddr dstaddr srcport dstport protocol packets bytes "
        "start end action log-status\n",
    ),
    "CloudTrail": Log(
        '{{"userIdentity":{{"type":"IAMUser","userName":"user{client}"}},'
        '"eventTime":"{date}T{clock}Z","eventName":"Call{page}","awsRegion":"eu-west-1"}}',
        ["userIdentity.userName", "eventName", "eventTime:day"],
        _cloudtrail,
        '{"Records":[',
        "]}",
        between=",",
    ),
    "OpenAlex": Log(
        '{{"id":"W{size}","publication_date":"{date}","type":"type{page}",'
        '"authorships":[{{"author":{{"display_name":"Author {client}"}}}}]}}',
        ["authorships.author.display_name", "type", "publication_date:day"],
        _openalex,
        '{"meta":{"per_page":200},"results":[',
        '],"group_by":[]}',
        between=",",
        split="authorships.author.display_name",
    ),
}
