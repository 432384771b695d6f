"""What the model classes share."""

import functools
import inspect
from dataclasses import replace
from typing import Any, Self, cast

from hdfe_models.analysis.covariance.request import Request
from hdfe_models.core.runtime import Function
from hdfe_models.errors import FormulaError, InputTypeError, OptionError, UnsupportedError, check_count, suggest
from hdfe_models.formula.parser import parse, unwrapped
from hdfe_models.formula.spec import Formula
from hdfe_models.formula.stepwise import reject_steps
from hdfe_models.sample.build import build_sample
from hdfe_models.sample.dialects import FOREIGN_KEYWORDS
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.frames import Frame
from hdfe_models.sample.namespace import Namespace
from hdfe_models.sample.options import Options
from hdfe_models.sample.panel import PanelNames
from hdfe_models.sample.sample import Sample
from hdfe_models.solver.reduced import Precision


def is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__")


def advising_on_keywords(fit: Function) -> Function:
    """Answer another package's keyword, such as vcov=, with ours."""
    known = list(inspect.signature(fit).parameters)[1:]

    @functools.wraps(fit)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        for name in keywords.keys() - known:
            is_the_models = name in arguments[0]._options_type.__dataclass_fields__
            advice = "Give it to hm.model()." if is_the_models else FOREIGN_KEYWORDS.get(name) or suggest(name, known)
            raise InputTypeError(f"{name!r} is not a keyword of fit. {advice}")
        return fit(*arguments, **keywords)

    return cast(Function, checked)


class Model:
    """A formula with its sample settled. See `hdfe_models.model` for the arguments.

    Attributes
    ----------
    formula : str
    endog_names : str
    exog_names : list of str
    """

    _wanted = ""  # the formulas that the class fits, for its error message
    _wrapper: str | None = None  # the call around the outcome that the class takes off
    _options_type = Options

    def __init__(self, formula: str, data: Any, **keywords: Any) -> None:
        self._spec, self._options = parse(formula), self._options_type.read(keywords)
        self.formula = self._spec.text
        if not self.handles(self._spec):
            raise FormulaError(
                f"{type(self).__name__} needs {self._wanted}. hm.model picks the class that fits a formula."
            )
        if self._spec.wrapper == self._wrapper:
            self._spec = unwrapped(self._spec)
        if self._spec.censoring is None and "censored_levels" in keywords:
            raise InputTypeError("censored_levels applies only to an outcome written as censored(...).")
        controls = self._options.first_stage_controls
        if controls is not None and not (self._spec.endogenous and self._spec.has_random_effects):
            raise InputTypeError(
                "first_stage_controls applies only to a control function, as in '[school ~ z] | re(worker)'. "
                "The first stage of 2SLS holds every regressor."
            )
        texts = [formula, controls, *(getattr(self._options, name) for name in self._options.by_row)]
        namespace = Namespace.of_caller(" ".join(text for text in texts if isinstance(text, str)))
        reject_steps(self._spec.text, [name for name, value in namespace.items() if callable(value)])
        self._read(data, namespace)

    def _read(self, data: Any, namespace: Namespace) -> None:
        if is_dask(data):
            raise UnsupportedError(
                f"{type(self).__name__} needs its rows in memory; only the linear model takes a Dask frame. "
                "If the data fits, pass frame.compute()."
            )
        panel = None if self._options.panel is None else PanelNames.read(self._options.panel)
        scope = Scope(data if isinstance(data, Frame) else Frame(data), namespace, panel)
        # Arrays are copied now, so that the caller's later edits cannot reach the model.
        given = {name: getattr(self._options, name) for name in self._options.by_row}
        self._options = replace(
            self._options, **{name: own.copy() for name, own in given.items() if hasattr(own, "copy")}
        )
        self._sample = build_sample(self._spec, scope, self._options)
        self._check(self._sample)
        self.endog_names = self._sample.outcome.name
        self.exog_names = [column.name for column in self._sample.explanatory]

    @classmethod
    def handles(cls, formula: Formula) -> bool:
        """Whether this class fits the parsed formula."""
        raise NotImplementedError

    @classmethod
    def from_formula(cls, formula: str, data: Any, **keywords: Any) -> Self:
        """The model for a formula and a frame. See `hdfe_models.model`."""
        return cls(formula, data, **keywords)

    def _check(self, sample: Sample) -> None:
        """Raise if the class cannot fit this sample."""

    def _sample_for(self, request: Request) -> Sample:
        """Rows whose cluster is missing leave the sample, which may uncover singletons."""
        missing = request.missing_rows(self._sample)
        if not missing:
            return self._sample
        sample = build_sample(self._spec, self._sample.scope, self._options, missing)
        self._check(sample)
        return sample

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.formula!r})"


def read_precision(tol: float, maxiter: int, iterations_are_the_solvers: bool = True) -> Precision:
    if not isinstance(tol, int | float) or not 0 < tol < 1:
        raise OptionError(f"tol must lie between 0 and 1, such as 1e-8, not {tol!r}.")
    check_count("maxiter", maxiter, 1)
    return Precision(tol, maxiter) if iterations_are_the_solvers else Precision(tol)
