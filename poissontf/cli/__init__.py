"""The command line: a module per command."""

from poissontf.cli.runner import main

__all__ = ["main"]
