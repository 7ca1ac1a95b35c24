"""Printing a model of any kind."""

from __future__ import annotations

import argparse
from typing import Any

from poissontf._cli import summary, tucker
from poissontf._cli.terminal import print_json, print_lines


def print_model(model: Any, args: argparse.Namespace) -> None:
    """As `--json` and `--top` ask."""
    wording: Any = tucker if hasattr(model, "core") else summary
    if args.json:
        print_json(wording.as_json(model, args.top))
    else:
        print_lines(wording.describe(model, args.top))
