"""The `loss` argument, as a solver's loss and as the text that a model keeps."""

from __future__ import annotations

import dataclasses
import numbers
from contextlib import suppress

from poissontf import losses
from poissontf._solvers.ggn import Custom
from poissontf._solvers.ggn import losses as solving
from sparse_io import did_you_mean

_BETAS = {"ls": 2.0, "kl": 1.0, "is": 0.0}
_LOSSES: dict[str, tuple[type, type[solving.Loss]]] = {
    "rician": (losses.Rician, solving.Rician),
    "correntropy": (losses.Correntropy, solving.Correntropy),
    "negative_binomial": (losses.NegativeBinomial, solving.NegativeBinomial),
    "bernoulli_odds": (losses.BernoulliOdds, solving.BernoulliOdds),
    "zero_truncated_poisson": (losses.ZeroTruncatedPoisson, solving.ZeroTruncatedPoisson),
}
_LARGEST_BETA = 20


def read_loss(loss: object) -> tuple[solving.Loss, str]:
    """Return a solver's loss, and its name.

    Text may be "ls", "kl", "is", a beta, or a name with its number, as in "rician:0.1".
    """
    if isinstance(loss, str):
        if loss == "ls":
            return solving.Beta(2.0), "ls"
        loss = _parsed(loss)
    if isinstance(loss, numbers.Real) and not isinstance(loss, bool):
        if not -_LARGEST_BETA <= loss <= _LARGEST_BETA:  # type: ignore[operator]
            raise ValueError(f"loss must be a beta from -20 to 20, not {loss!r:.40}.")
        return solving.Beta(float(loss)), _number_text(float(loss))
    if isinstance(loss, losses.Custom):
        functions = loss.value, loss.derivative, loss.second_derivative
        is_nonnegative = loss.domain == "nonnegative"
        custom = Custom(functions=functions, is_nonnegative=is_nonnegative, accepts=loss.accepts)
        return custom, "custom"
    for name, (public, for_solver) in _LOSSES.items():
        if isinstance(loss, public):
            parameters = [float(value) for value in vars(loss).values()]
            is_default = parameters == [field.default for field in dataclasses.fields(public)]
            full_name = name if is_default else ":".join([name, *map(_number_text, parameters)])
            return for_solver(parameters[0] if parameters else 0.0), full_name
    if isinstance(loss, type) and loss.__module__ == losses.__name__:
        raise ValueError(f"loss must be an instance: call the class, as in {loss.__name__}(...).")
    raise ValueError(
        f'loss must be "ls", a beta, or an object from poissontf.losses; not {loss!r:.60}.'
    )


def _number_text(number: float) -> str:
    return repr(number + 0.0).removesuffix(".0")


def _parsed(text: str) -> object:
    with suppress(ValueError):
        return float(_BETAS.get(text, text))
    if text.lower() == "poisson":
        raise ValueError(
            f'loss cannot be {text!r}: write loss="kl". For the Poisson CP model, which can also '
            "score events, fit without a loss."
        )
    name, *given = text.split(":")
    name = name.replace("-", "_")
    if name not in _LOSSES:
        raise ValueError(
            f"loss cannot be {text!r:.60}.{did_you_mean(name, [*_BETAS, *_LOSSES])} Use ls, kl, "
            "is, a beta, rician:SIGMA, correntropy:SIGMA, negative_binomial:R, bernoulli_odds or "
            "zero_truncated_poisson."
        )
    public = _LOSSES[name][0]
    fields = dataclasses.fields(public)
    if not given and all(field.default is not dataclasses.MISSING for field in fields):
        return public()
    try:
        parameters = [float(number) for number, _ in zip(given, fields, strict=True)]
    except ValueError:
        form = ":".join([name, *(field.name.upper() for field in fields)])
        raise ValueError(f"loss must be written {form}, not {text!r:.60}.") from None
    return public(*parameters)
