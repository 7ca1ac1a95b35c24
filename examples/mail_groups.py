"""Who wrote to whom at Enron, and when: python examples/mail_groups.py enron_events.csv.gz

The log has a row per message and recipient, with the columns time, sender and receiver. See "Data"
in docs/benchmarks.md for its source.
"""

import sys

import poissontf as ptf


def main(path: str) -> None:
    people = ("sender", "receiver")
    # Some rows carry a false date in 1979, and mail to oneself says nothing about groups.
    X = ptf.read(path, [*people, "time:week"], shared=[people], start="1998")
    self_mail = ptf.diagonal(*people)
    model = ptf.fit(X, rank=10, unobserved=self_mail)

    senders, receivers, weeks = map(model.factor, model.mode_names)
    for k in range(model.rank):
        names = ", ".join(receivers[k].nlargest(3).index)
        print(f"{senders[k].idxmax()} to {names}; most in the week of {weeks[k].idxmax():%Y-%m-%d}")

    odd = ptf.find_anomalies(X, 10, by=["sender", "time"], direction="excess", unobserved=self_mail)
    first = odd.iloc[0]
    print(
        f"Finding: in the week of {first['time']:%Y-%m-%d}, {first['sender']} reached "
        f"{first['observed']:,.0f} recipients, where {first['expected']:.1f} were expected."
    )


if __name__ == "__main__":
    main(sys.argv[1])
