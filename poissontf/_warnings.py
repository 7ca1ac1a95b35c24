"""The warnings about a fit's or an update's result. Those about data are `DataWarning`s."""


class ConvergenceWarning(UserWarning):
    """A fit stopped short of its tolerance, or the choice of a rank short of the best."""


class DivergenceWarning(UserWarning):
    """Some components grow without bound, so they mean nothing by themselves."""


class PatternWarning(UserWarning):
    """New events hold a pattern that a model has no component for."""
