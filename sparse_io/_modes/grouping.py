"""Numbers by their bins and IP addresses by their networks. A bin's label is its start."""

from __future__ import annotations

import ipaddress
import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from sparse_io._arrays import Floats, Ints
from sparse_io._labels import as_text, make_index
from sparse_io._schema import LOG_BASES, ModeSpec, bin_numbers, prefix_lengths
from sparse_io._tables import Column, NumberReader

Address = ipaddress.IPv4Address | ipaddress.IPv6Address

_IPV4 = re.compile(r"\.".join(["([0-9]{1,3})"] * 4))


def group(column: Column, spec: ModeSpec, numbers: NumberReader) -> Column:
    """The column with each value replaced by its group; empty where it is of the wrong kind."""
    bins = spec.bins or ""
    if lengths := prefix_lengths(bins):
        networks = [_network(text, *lengths) for text in as_text(column.distinct)]
        return Column.of(column.codes, pd.Index(networks, dtype=object))
    values = numbers.read(column)
    if column.distinct.dtype == np.float32:  # Its 0.7 lies below that of float64.
        values = column.distinct.to_numpy().astype(str).astype(np.float64)
    values = np.where(np.isfinite(values), values, np.nan)
    return Column.of(column.codes, pd.Index(_starts(values, bins) + 0.0))  # Not -0.0.


def in_order(labels: pd.Index[Any], spec: ModeSpec) -> tuple[pd.Index[Any], Ints]:
    """The labels in their final type, and the permutation that sorts them."""
    if spec.is_network:
        firsts = [ipaddress.ip_address(label.partition("/")[0]) for label in labels]
        keys = [(first.version, int(first)) for first in firsts]
        return labels, np.array(sorted(range(len(keys)), key=keys.__getitem__), np.int64)
    starts = labels.to_numpy(dtype=np.float64)
    are_whole = ((np.abs(starts) < 2**53) & (starts == np.floor(starts))).all()
    return make_index(starts.astype(np.int64) if are_whole else starts), np.argsort(starts)


def parse_address(text: str) -> Address | None:
    """An IP address, or None. Leading zeros are padding, and `::ffff:1.2.3.4` is `1.2.3.4`."""
    try:
        if match := _IPV4.fullmatch(text):
            return ipaddress.IPv4Address(bytes(map(int, match.groups())))
        address = ipaddress.IPv6Address(text.removeprefix("[").removesuffix("]"))
    except ValueError:
        return None
    return address.ipv4_mapped or address


def _network(text: str, v4_bits: int, v6_bits: int) -> str | None:
    """The network that holds an address, or a smaller network."""
    host, slash, own_bits = text.strip().partition("/")
    address = parse_address(host)
    if address is None:
        return None
    bits = v4_bits if address.version == 4 else v6_bits
    if slash and own_bits not in map(str, range(bits, address.max_prefixlen + 1)):
        return None
    host_bits = address.max_prefixlen - bits
    return f"{type(address)(int(address) >> host_bits << host_bits)}/{bits}"


def _starts(values: Floats, bins: str) -> Floats:
    if bins in LOG_BASES:
        powers = [float(f"1e{power}") for power in range(-307, 309)]
        sizes = 2.0 ** np.arange(-1022, 1024) if LOG_BASES[bins] == 2 else np.array(powers)
        return _by_edges(values, np.concatenate([-sizes[::-1], [0.0], sizes]))
    numbers = bin_numbers(bins) or []
    if len(numbers) > 1:
        return _by_edges(values, np.array(numbers))
    # In whole units of the width's last digit, so that 0.3 starts a bin of width 0.1.
    numerator, denominator = map(float, Decimal(repr(numbers[0])).as_integer_ratio())
    with np.errstate(over="ignore", invalid="ignore"):
        nearest = np.rint(values / numbers[0])
        steps = nearest - (nearest * numerator / denominator > values)
        starts: Floats = np.where(np.abs(steps) < 2**53, steps * numerator / denominator, values)
    return starts


def _by_edges(values: Floats, edges: Floats) -> Floats:
    starts = np.append(-np.inf, edges)[np.searchsorted(edges, values, side="right")]
    return np.where(np.isnan(values), np.nan, starts)
