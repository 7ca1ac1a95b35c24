"""The command line: a module per command."""

from poissontf._cli.runner import main

__all__ = ["main"]
