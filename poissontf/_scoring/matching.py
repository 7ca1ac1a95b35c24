"""Which rows a label names, or a network of addresses."""

from __future__ import annotations

import ipaddress
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from poissontf._arrays import Ints
from sparse_io import InvalidDataError, find_positions, make_index, parse_address, show

Network = ipaddress.IPv4Network | ipaddress.IPv6Network

# What can only be meant as several addresses: 10.0/16, fe80::/x, 10.0.0.* or 10.0.0.1-9.
_MEANT_AS_NETWORK = re.compile(
    r"(\d+\.[\d.]*|[0-9a-f]*:[0-9a-f]*:[0-9a-f:.]*) */ *[-\d.]*"
    r"|(\d+\.)+\*[.*]*"
    r"|(\d+\.){3}\d+ *- *[\d.]+",
    re.IGNORECASE,
)


def read_label(cell: Any) -> Any:
    """A network if the cell holds one or an address, and otherwise the cell."""
    if not isinstance(cell, str):
        return cell
    network = _parse_network(cell)
    if network is None and _MEANT_AS_NETWORK.fullmatch(cell):
        raise InvalidDataError(
            f"{show(cell)} is no network. Write one in CIDR form, as 10.1.0.0/16 or 2001:db8::/32."
        )
    host = cell.partition("/")[0]
    if network is not None and network.network_address != parse_address(host):
        raise InvalidDataError(
            f"{show(cell)} is not the start of a network. Write {network} for all of it, or {host} "
            "for the one address."
        )
    return cell if network is None else network


class LabelColumn:
    """The labels of some rows in one mode, in which the `wanted` labels and networks are found."""

    def __init__(self, labels: pd.Series[Any], wanted: Sequence[Any]) -> None:
        self._codes, distinct = labels.factorize()
        known = make_index(distinct.tolist())
        networks = [each for each in wanted if isinstance(each, Network)]
        others = [each for each in wanted if not isinstance(each, Network)]
        self._positions: dict[Any, list[int]] = _members(networks, known)
        if others and len(known):
            # A column of numbers with empty cells is often saved as 443.0.
            whole = [re.sub(r"^(\d+)\.0$", r"\1", str(each)) for each in others]
            exact = find_positions(others, known)
            positions = np.where(exact >= 0, exact, find_positions(whole, known))
            found = zip(others, positions.tolist(), strict=True)
            self._positions |= {label: [position] for label, position in found if position >= 0}

    def rows_with(self, wanted: Any, rows: Ints) -> Ints:
        """Those of the rows whose label is the wanted one, or lies wholly in that network."""
        if wanted not in self._positions:
            return rows[:0]
        return rows[np.isin(self._codes[rows], self._positions[wanted])]


def _members(networks: Sequence[Network], labels: pd.Index) -> dict[Network, list[int]]:
    """The positions of the labels that lie in each network."""
    members = defaultdict(list)
    wanted, prefix_lengths = set(networks), {network.prefixlen for network in networks}
    for position, label in enumerate(labels if networks else ()):
        own = _parse_network(str(label))
        if own is None:
            continue
        for length in prefix_lengths:
            if length <= own.prefixlen and (network := own.supernet(new_prefix=length)) in wanted:
                members[network].append(position)
    return dict(members)


def _parse_network(text: str) -> Network | None:
    """A network, of which an address is the smallest; or None."""
    host, slash, length = text.partition("/")
    address = parse_address(host)
    if address is None:
        return None
    try:
        return ipaddress.ip_network(f"{address}{slash}{length}", strict=False)
    except ValueError:
        return None
