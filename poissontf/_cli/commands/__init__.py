"""The commands. Each module has a `SUMMARY`, `add_arguments(parser)` and `run(args)`.

They use the library through its packages, as in `_fit.fit`. A package imports a module only when
one of its names is first used, so `--help` answers without loading NumPy or pandas.
"""

from poissontf._cli.commands import (
    accept,
    alerts,
    compile,
    convert,
    demo,
    explain,
    fit,
    forecast,
    incidents,
    inspect,
    name,
    profile,
    rank,
    report,
    score,
    show,
    update,
    watch,
)

COMMANDS = {
    "demo": demo,
    "inspect": inspect,
    "convert": convert,
    "rank": rank,
    "fit": fit,
    "show": show,
    "name": name,
    "profile": profile,
    "forecast": forecast,
    "alerts": alerts,
    "score": score,
    "update": update,
    "report": report,
    "watch": watch,
    "incidents": incidents,
    "explain": explain,
    "accept": accept,
    "compile": compile,
}
