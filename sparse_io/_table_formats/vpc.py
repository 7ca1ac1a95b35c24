"""AWS VPC flow logs: fields between spaces, with a header in S3 and without one in CloudWatch.

Without a header, the columns are those of the default format. `start` and `end` are in seconds, and
"-" is an empty cell. A title above the log is skipped with a warning.
"""

from __future__ import annotations

import dataclasses
import re

from sparse_io._files import Source, utf8_chunks
from sparse_io._table_formats.delimited import DelimitedTable
from sparse_io._tables import Column, Table, Wanted, all_names

_DEFAULT_FIELDS = (
    *("version", "account-id", "interface-id", "srcaddr", "dstaddr", "srcport", "dstport"),
    *("protocol", "packets", "bytes", "start", "end", "action", "log-status"),
)
_DEFAULT_RECORD = re.compile(rb"\s*2 \w+ eni-\w+( \S+){11}[ \t]*([\r\n]|\Z)")


def open_vpc(source: Source, wanted: Wanted) -> list[Table]:
    """The file's one table. Without a header, records of the default format get its names."""
    names = all_names(wanted)
    has_own_names = source.options.names is not None or any(map(str.isdecimal, names))
    if not has_own_names and _DEFAULT_RECORD.match(next(utf8_chunks(source))):
        options = dataclasses.replace(source.options, names=_DEFAULT_FIELDS)
        source = dataclasses.replace(source, options=options)
    return [_VpcTable(source, names, ",")]


class _VpcTable(DelimitedTable):
    def typed(self, position: int, column: Column) -> Column:
        date_format = "epoch_s" if self.columns[position] in ("start", "end") else None
        return dataclasses.replace(column.without(["-"]), date_format=date_format)
