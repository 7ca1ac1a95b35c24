"""Runs the command line for `python -m poissontf`."""

from poissontf._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
