"""What users' programs may rely on. Lines are added to `surface.txt`, and never changed or removed,
except to give a call a further optional argument.

`python tests/test_surface.py` prints the surface as it is.
"""

import argparse
import dataclasses
import inspect
import pkgutil
from pathlib import Path

import poissontf
import poissontf.features
import sparse_io
from poissontf._cli import runner
from poissontf._cli.status import Status

MODULES = (poissontf, poissontf.datasets, poissontf.diagnostics, poissontf.features)
MODULES += (poissontf.losses, sparse_io)
# Only the library makes these.
RESULTS = "CPModel", "FitInfo", "Mixture", "PoissonModel", "RankChoice", "TuckerModel"


def is_ours(thing):
    return thing.__module__.partition(".")[0] in ("poissontf", "sparse_io")


def signature(function):
    given = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    return str(inspect.Signature(bare))


def of_class(name, cls):
    if issubclass(cls, BaseException):
        yield f"{name} is a {cls.__base__.__name__}"
        return
    yield name if cls.__name__ in RESULTS else name + signature(cls)
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    members = {key for base in cls.__mro__ if is_ours(base) for key in vars(base)} | {*fields}
    for key in sorted(members):
        # scikit-learn adds set_*_request methods of its own.
        if not key.startswith("_") and not key.endswith("_request"):
            member = None if key in fields else getattr(cls, key)
            yield f"{name}.{key}{signature(member) if callable(member) else ''}"


def of_library():
    for module in MODULES:
        for key in sorted(module.__all__):
            name, thing = f"{module.__name__}.{key}", getattr(module, key)
            if module is poissontf and thing is getattr(sparse_io, key, None):
                yield f"{name} is sparse_io.{key}"
            elif inspect.isclass(thing):
                yield from of_class(name, thing)
            else:
                yield name + (signature(thing) if callable(thing) else "")


def of_command_line():
    parser, commands = runner._parsers()
    for name, command in {"": parser, **commands}.items():
        words = " ".join(["poissontf", *name.split()])
        for action in command._actions:
            if not isinstance(action, argparse._HelpAction | argparse._SubParsersAction):
                flags = " ".join(action.option_strings) or action.dest.upper()
                values = {None: " X", "+": " X...", "*": " [X...]", "?": " [X]", 0: ""}
                repeats = " (repeats)" * isinstance(action, argparse._AppendAction)
                choices = f" of {' '.join(map(str, action.choices))}" if action.choices else ""
                needed = " (required)" * bool(action.option_strings and action.required)
                yield f"{words} {flags}{values[action.nargs]}{choices}{repeats}{needed}"
    yield from (f"exit status {status.value}: {status.name}" for status in Status)


def surface():
    return [*of_library(), *of_command_line()]


def test_names_signatures_and_flags_are_as_promised():
    assert surface() == Path(__file__).with_name("surface.txt").read_text().splitlines()


def test_every_other_module_is_private():
    found = {
        module.name
        for package in MODULES
        for module in pkgutil.iter_modules(getattr(package, "__path__", []), f"{package.__name__}.")
        if "._" not in module.name
    }
    assert found == {module.__name__ for module in MODULES} - {"poissontf", "sparse_io"}


if __name__ == "__main__":
    print(*surface(), sep="\n")
