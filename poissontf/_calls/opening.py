"""The counts of a call, on this machine or on a cluster."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

from poissontf._calls.observing import Observed, observe

if TYPE_CHECKING:
    from poissontf._calls.on_cluster import OnCluster


def opened(
    data: Any,
    client: Any,
    options: Mapping[str, Any],
    unobserved: Any,
    exposure: Any,
    max_memory: int | None = None,
) -> AbstractContextManager[Observed | OnCluster]:
    """The arguments are those of `observe`. Dask is imported only for a `client`."""
    if client is None:
        return nullcontext(observe(data, options, unobserved, exposure, max_memory))
    from poissontf._calls.on_cluster import opened as opened_there

    return opened_there(data, client, options, unobserved, exposure, max_memory)
