"""Which class fits a formula."""

from typing import Any, TypeVar

from hdfe_models.errors import InputTypeError
from hdfe_models.formula.parser import parse
from hdfe_models.models.censored import Censored
from hdfe_models.models.fixed_effects import FixedEffects
from hdfe_models.models.poisson import Poisson
from hdfe_models.models.random_effects import RandomEffects

ModelClass = TypeVar("ModelClass", bound=type)

_registered: list[Any] = [FixedEffects, RandomEffects, Censored, Poisson]


def register_model(model_class: ModelClass) -> ModelClass:
    """Let `model` choose a class of your own. Later registrations are asked first.

    The class needs two class methods. ``handles(formula)`` gets the parsed formula, whose `text`,
    `outcome`, `regressors` and `effects` it may read, and says whether the class fits it.
    ``from_formula(formula, data, **keywords)`` gets the text.

    Examples
    --------
    >>> import hdfe_models as hm
    >>> @hm.register_model
    ... class Logit:
    ...     @classmethod
    ...     def handles(cls, formula):
    ...         return formula.outcome.startswith("logit(")
    ...     @classmethod
    ...     def from_formula(cls, formula, data, **keywords):
    ...         return cls()
    >>> type(hm.model("logit(female) ~ x | firm", hm.simulate())).__name__
    'Logit'
    """
    if not all(callable(getattr(model_class, name, None)) for name in ("handles", "from_formula")):
        raise InputTypeError("A model class needs the class methods handles(formula) and from_formula(formula, data).")
    _registered.append(model_class)
    return model_class


def model(formula: str, data: Any, **keywords: Any) -> Any:
    """The model that a formula describes, ready to `fit`.

    Parameters
    ----------
    formula : str
        Such as ``"lnw ~ age + tenure | worker + firm"``. ``censored(...)`` around the outcome gives a
        `Censored` model and ``poisson(...)`` a `Poisson` model. ``re(...)`` behind the bar gives a
        `RandomEffects` model, and anything else `FixedEffects`.
    data : frame
        pandas, polars or pyarrow; Dask for the linear model. It is never changed.
    weights, freq_weights : str or array, optional
        Analytic weights, and the number of times that each row counts.
    panel : tuple, optional
        ``(unit, time)`` or ``(unit, time, step)``, which lags need.
    subset : str or boolean array, optional
        The rows to use, as in ``"age >= 25 & female == 1"``. Lags are taken first.
    missing : {"drop", "raise"}
    singletons : {"drop", "keep"}
        Rows that are alone in a level of a fixed effect. Models with random effects keep them.
    keep : {"all", "connected", "leave_out"}
        Restrict the sample to the largest connected set, or to the one that stays connected without
        any one worker.
    network : tuple of str, optional
        The effects that define connectedness, the worker first. By default the first two that are not time.
    engine : {"formulaic", "patsy"}
    censored_levels : {"drop", "prior"}
        What a censored model does with levels that are censored throughout.
    first_stage_controls : str, optional
        The terms beside the instruments in a control function's first stage, as in ``"C(cohort)"``, or ``"1"``
        for none. By default, the worker's mean of every regressor.
    offset, exposure : str or array, optional
        For `Poisson`: a term of the index with a slope of one, and a variable whose log is such a term.

    Examples
    --------
    >>> import hdfe_models as hm
    >>> res = hm.model("lnw ~ age + tenure | worker + firm + job", hm.simulate()).fit(cluster="firm")
    >>> list(res.params.index)
    ['age', 'tenure']
    """
    return class_for(formula).from_formula(formula, data, **keywords)


def class_for(formula: str) -> Any:
    parsed = parse(formula)
    return next(kind for kind in reversed(_registered) if kind.handles(parsed))
