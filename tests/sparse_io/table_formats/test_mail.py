import mailbox

import pandas as pd
import pytest

from sparse_io import DataWarning, InvalidDataError, read

MESSAGES = [
    b'From: "Desk, Front" <Desk@example.org>\nTo: a@example.org,\n\t"B; b" <b@example.org>\n'
    b"Cc: A@example.org, team: c@example.org;\nDate: Mon, 13 Apr 2020 23:30:00 -0500\n\n"
    b"From here on, a body.\nTo: nobody@example.org\n\xff\n",
    b"Date: 14 Apr 2020 08:00 EST\nFROM: =?utf-8?q?Caf=C3=A9=2C_Bar?= <a@example.org>\n"
    b"Bcc: b@example.org; c@example.org\n\nText\n",
]
DAY = pd.Timestamp("2020-04-14", tz="UTC")
CELLS = {
    (f"{sender}@example.org", f"{recipient}@example.org", DAY): 1
    for sender, recipients in (("desk", "abc"), ("a", "bc"))
    for recipient in recipients
}
MODES = ["sender", "recipient", "date:day"]


def filled(box, messages):
    for message in messages:
        box.add(message)
    box.close()


@pytest.mark.parametrize("kind", [mailbox.mbox, mailbox.Maildir])
def test_an_event_for_each_recipient(tmp_path, cells, kind):
    filled(kind(tmp_path / "inbox"), MESSAGES)
    assert cells(read(tmp_path / "inbox", MODES)) == CELLS
    assert cells(read(tmp_path / "inbox", ["From", "receiver", "time:day"])) == CELLS
    X = read(tmp_path / "inbox", ["sender", "field"])
    assert dict(zip(X.labels[1], X.to_dense().sum(axis=0), strict=True)) == {
        "to": 2,
        "cc": 1,
        "bcc": 2,
    }


def test_a_maildirs_folders_count_and_its_unfinished_messages_do_not(tmp_path, cells):
    box = mailbox.Maildir(tmp_path / "inbox")
    box.add(MESSAGES[0])
    box.add_folder("Sent").add(MESSAGES[1])
    (tmp_path / "inbox/tmp/1.host").write_bytes(MESSAGES[0])
    assert cells(read(tmp_path / "inbox", MODES)) == CELLS


def test_a_body_line_that_was_not_escaped_starts_no_message(save, cells):
    box = b"".join(b"From - Mon Apr 13 23:30:00 2020\n" + text + b"\n" for text in MESSAGES)
    assert cells(read(save(box.replace(b"\n", b"\r\n"), "Inbox"), MODES)) == CELLS


@pytest.mark.parametrize(
    ("headers", "message"),
    [
        (b"To: undisclosed-recipients:;\nDate: 14 Apr 2020 08:00 Z", "'recipient' is empty"),
        (b"To: b@example.org\nDate: yesterday", "not a date.*'yesterday'"),
        (b"To: b@example.org", "'date' is empty"),
    ],
)
def test_an_incomplete_message_is_named(tmp_path, headers, message):
    undated = b"From a@example.org\nFrom: a@example.org\n"
    filled(mailbox.mbox(tmp_path / "box"), [MESSAGES[1], undated + headers])
    with pytest.raises(InvalidDataError, match=f"{message}.*the message at line 8 of"):
        read(tmp_path / "box", MODES)


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("desk at a.org (Desk), desk at b.org", ["desk@a.org", "desk@b.org"]),
        ("Front Desk, b@a.org\n c@a.org", ["b@a.org", "c@a.org", "front desk"]),
        ("Front Desk; Front Door", ["front desk", "front door"]),
    ],
)
def test_recipients_without_an_at_sign_stay_apart(save, header, labels):
    path = save(f"From: a@example.org\nTo: {header}\n\n", "m.eml")
    assert read(path, MODES[:2]).labels[1].tolist() == labels


@pytest.mark.parametrize("clock", ["15:00 -0000", "17:00:00 CEST", "3:00 PM GMT", "16:00 +01:00"])
def test_zones(save, clock):
    path = save(f"From: a@example.org\nDate: Tue, 14 Apr 2020 {clock}\n\n", "m.eml")
    assert read(path, ["from", "date:hour"], tz="UTC").labels[1][0] == DAY + pd.Timedelta("15h")


def test_copies_of_a_message_count_once(tmp_path, cells):
    first, second = (b"Message-ID: <1@example.org>\n" + message for message in MESSAGES)
    filled(mailbox.mbox(tmp_path / "box"), [first, second, first])
    with pytest.warns(DataWarning, match="Skipped 1 message"):
        assert cells(read(tmp_path / "box", MODES)) == CELLS


def message(sender, more=""):
    return f"From: {sender}@x.org\nTo: b@x.org\nDate: 4 Mar 2024 10:00 +0000\n{more}\nText\n"


def senders(X):
    return dict(zip(X.labels[0].str[0], X.to_dense().sum(axis=1), strict=True))


def folder_of(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


def test_a_folder_named_new_hides_no_other(tmp_path):
    files = {"inbox/1.eml": message("a"), "new/3": message("c"), "old/2": message("d")}
    files |= {"2023.mbox": "From -\n" + message("e"), "dovecot-uidlist": "3 V1\n1 :3\n"}
    assert senders(read(folder_of(tmp_path, files), MODES[:2])) == dict.fromkeys("acde", 1)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("cur/2.host:2,DS", message("d")),
        (".Drafts/new/2.host", message("d")),
        (".INBOX.Drafts/cur/2.host:2,S", message("d")),
        ("Drafts", "From -\n" + message("d")),
        ("2.eml", message("d", "X-Unsent: 1\n")),
        ("all.mbox", "From -\n" + message("d", "X-Gmail-Labels: Archived,Drafts\n")),
    ],
)
def test_a_draft_is_no_event(tmp_path, name, text):
    folder_of(tmp_path, {"cur/1.host:2,RS": message("a"), name: text})
    with pytest.warns(DataWarning, match="Skipped 1 draft"):
        assert senders(read(tmp_path, MODES[:2])) == {"a": 1}


@pytest.mark.parametrize("identifier", ["", "Message-ID: <1@x.org>\n"])
def test_a_copy_in_another_file_counts_once(tmp_path, identifier):
    text = message("a", identifier)
    with pytest.warns(DataWarning, match="Skipped 1 message"):
        X = read(folder_of(tmp_path, {"1.eml": text, "all.mbox": "From -\n" + text}), MODES[:2])
    assert senders(X) == {"a": 1}


def test_the_senders_copy_adds_only_its_blind_copies(tmp_path):
    got = message("a", "Message-ID: <1@x.org>\n")
    X = read(folder_of(tmp_path, {"1.eml": got, "2.eml": "Bcc: c@x.org\n" + got}), MODES[:2])
    assert X.values.tolist() == [1, 1]


PATCH = f"From {'12ab' * 10} Mon Sep 17 00:00:00 2001\n"


@pytest.mark.parametrize(
    "pasted",
    [PATCH + message("d"), "From 10:00 to 11:00\nRoom: 4\n", "From her mail:\n" + message("d")],
)
def test_what_is_pasted_into_a_body_is_no_message(save, pasted):
    opening = "From a@x.org Mon Mar  4 10:00:00 2024\n"
    path = save(f"{opening}{message('a')}\n{pasted}\n{opening}{message('c')}", "x.mbox")
    assert senders(read(path, MODES[:2])) == {"a": 1, "c": 1}


def test_a_file_of_patches_is_a_mailbox(save):
    path = save(f"{PATCH}{message('a')}\n{PATCH}{message('c')}", "x.mbox")
    assert senders(read(path, MODES[:2])) == {"a": 1, "c": 1}


@pytest.mark.parametrize(
    "name", ["'jo@x.org'", "jo@x.org", "old@y.org", '"Doe, old@y.org"', "Doe, Jo"]
)
def test_a_name_is_no_address(save, name):
    path = save(f"From: {name} <jo@x.org>\nTo: al@x.org, {name} <jo@x.org>, bo@x.org\n\n", "m.eml")
    X = read(path, MODES[:2])
    assert X.labels[0].tolist() == ["jo@x.org"]
    assert X.labels[1].tolist() == ["al@x.org", "bo@x.org", "jo@x.org"]


@pytest.mark.parametrize(
    ("typed", "year"), [("49", 2049), ("60", 1960), ("104", 2004), ("2060", 2060)]
)
def test_short_years_follow_rfc_5322(save, typed, year):
    path = save(f"From: a@x.org\nDate: 13 Apr {typed} 10:00:00 +0000\n\n", "m.eml")
    assert read(path, ["sender", "date:year"]).labels[1][0].year == year


def test_each_message_may_have_its_own_encoding(save):
    text = "From -\nFrom: a@x.org\nTo: Büro\nSubject: {}\n\nGrüße\n\n"
    path = save(text.format(1).encode("cp1252") + text.format(2).encode(), "x.mbox")
    with pytest.warns(DataWarning, match="Windows-1252 was assumed for 1 field"):
        X = read(path, MODES[:2])
    assert (X.labels[1].tolist(), X.values.tolist()) == (["büro"], [2])
