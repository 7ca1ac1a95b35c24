"""Which workstation went astray: python examples/network_flows.py stanford_ipasn_flows.csv.gz

The log has daily counts of flows, f, from a workstation, l_ipn, to a remote network, r_asn. See
"Data" in docs/benchmarks.md for its source.
"""

import sys

import poissontf as ptf


def main(path: str) -> None:
    split = "2006-08-15"
    past = ptf.read(path, ["l_ipn", "r_asn", "date:day"], count="f", end=split)
    model = ptf.fit(past, rank=8)

    # The model reads the raw log as its own was read, and scores each day against its forecast.
    days = model.score(path, by=["l_ipn", "date"], direction="excess", start=split)
    print(days.head().to_string(index=False))

    cell = model.score(path, direction="excess", start=split).iloc[0]
    print(
        f"Finding: on {cell['date']:%Y-%m-%d}, workstation {cell['l_ipn']} sent "
        f"{cell['observed']:,.0f} flows to network {cell['r_asn']}, where {cell['expected']:.2g} "
        "were expected."
    )


if __name__ == "__main__":
    main(sys.argv[1])
