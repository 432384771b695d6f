"""The effects' standard errors, and regressions of the effects."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from hdfe_models.analysis.clusters.effective import FEW_EFFECTIVE
from hdfe_models.analysis.covariance.leverage import Probing
from hdfe_models.analysis.covariance.request import Request
from hdfe_models.analysis.effects.names import resolve_effect
from hdfe_models.analysis.effects.second_stage import default_covariance, second_stage
from hdfe_models.analysis.effects.stage_covariance import (
    NOISE_NOTE,
    with_df_restated,
    with_levels_fixed,
    with_levels_sampled,
)
from hdfe_models.analysis.effects.standard_errors import EffectErrors
from hdfe_models.core.silence import silenced
from hdfe_models.core.types import Floats
from hdfe_models.errors import OptionError, UnsupportedError, check_choice
from hdfe_models.fits.base import Fit, Imputing
from hdfe_models.inference.covariance import LEAVE_OUT, Covariance
from hdfe_models.results.base import FitType, Results
from hdfe_models.results.members import EffectsBse
from hdfe_models.results.sources import Pooled


class EffectRegressions(Results[FitType]):
    """Results whose effects have errors, and can be regressed on covariates."""

    @cached_property
    def _effect_errors(self) -> EffectErrors:
        if isinstance(self._source, Pooled) or self.cov_type == LEAVE_OUT:
            raise UnsupportedError("effects_bse does not cover the effects that this regression of effects absorbs.")
        return EffectErrors(self._fit("effects_bse"), self._record.covariance, self._request.probing)

    @property
    def effects_bse(self) -> EffectsBse:
        """Standard errors of the normalised `effects`, for least squares with plain effects.

        A non-robust fit gives classical errors. Any other allows unequal variances, and correlation within a match.
        Each Series' `attrs` say whether it is exact or simulated, and give the relative simulation error.
        """
        return EffectsBse(self._effect_errors)

    def regress_effects(
        self,
        effect: str,
        covariates: str,
        *,
        by: str = "row",
        given: str | None = None,
        imputations: int = 5,
        **fit_keywords: Any,
    ) -> Any:
        """Regress an estimated effect on covariates from the model's data.

        Parameters
        ----------
        effect : str
        covariates : str
            A formula's right-hand side. It may absorb effects itself, as in ``"1 | occupation"``.
        by : {"row", "level"}
            By row, with the model's weights and errors clustered by the effect; or with one row per
            level, numeric covariates averaged, and HC1 errors. Either way the errors also count the
            estimation noise that levels share.
        given, imputations
            For a censored outcome, as in `variance_decomposition`. The covariates are given too.
        **fit_keywords
            ``cov_type="leave_out"`` holds the levels fixed, and counts their estimation noise alone.
            Any other `cov_type` or `cluster` treats the effects as data.

        Returns
        -------
        FixedEffectsResults

        Examples
        --------
        >>> import hdfe_models as hm
        >>> res = hm.model("lnw ~ tenure | worker + firm", hm.simulate(), keep="connected").fit()
        >>> bool(res.regress_effects("worker", "female + C(educ)").params["female"] < 0)
        True
        """
        fit = self._fit("regress_effects")
        check_choice("by", by, ("row", "level"))
        effect, by_level = resolve_effect(effect, fit.terms), by == "level"
        seeding = {name: fit_keywords[name] for name in ("seed", "progress") if name in fit_keywords}
        is_default = all(fit_keywords.get(name) is None for name in ("cluster", "cov_type", "cov_kwds"))
        holds_fixed = str(fit_keywords.get("cov_type")).lower() == LEAVE_OUT
        probing = Probing(**seeding)
        if is_default:
            fit_keywords |= default_covariance(fit, effect, by_level)
        elif holds_fixed:
            probing = replace(probing, **_leave_out_keywords(fit_keywords))
            fit_keywords |= {"cov_type": "HC1", "cov_kwds": None}  # until the noise replaces it
        clusters = Request.read(None, None, fit_keywords.get("cluster")).groups.values()
        names = [name for name in clusters if isinstance(name, str)]
        linear_model = self._source.in_memory("regress_effects").linear_model

        def regress(on: Fit, estimates: Floats | None = None) -> Any:
            stage = second_stage(on, effect, covariates, by_level, names, estimates)
            with silenced(FEW_EFFECTIVE) if is_default else nullcontext():  # the default takes the warning's advice
                return linear_model(stage.formula, stage.data, **stage.keywords).fit(**fit_keywords)

        def with_noise(on: Fit) -> Any:
            results = regress(on)
            if is_default and any(note.startswith(FEW_EFFECTIVE) for note in results._record.notes):
                with suppress(UnsupportedError):  # with instruments the note stays, and names the remedy
                    results = results.get_robustcov_results("CR3", cluster=fit_keywords["cluster"])
            stages = on, results._fit("regress_effects"), effect, by_level, probing
            covariance = results._record.covariance
            notes: list[str] = []
            if holds_fixed:
                covariance, notes = with_levels_fixed(*stages)
            elif is_default:
                covariance, notes = with_levels_sampled(*stages, covariance)
            if effect in on.variances_of_effects():
                notes.append(
                    f"The {effect} effects are BLUPs, which are shrunk toward zero, and so are these coefficients. "
                    "To estimate them without that bias, put the covariates in the model itself."
                )
            return results._with(covariance, notes)

        completed = fit.completed(Imputing(draws=imputations, given=given, studied=(covariates,), **seeding))
        each, estimates = [], []
        for filled in completed:
            each.append(with_noise(filled))
            estimates.append(filled.effects[effect])
        filled.warn_if_incomparable("The regression of effects")
        if not completed.is_imputed:
            return each[0]
        noted = [note for results in each for note in results._record.notes if note.startswith(NOISE_NOTE)]
        return regress(filled, np.mean(estimates, axis=0))._pooled(each, [*completed.notes, *dict.fromkeys(noted)])

    def _with(self, covariance: Covariance, notes: Sequence[str]) -> Self:
        record = replace(self._record, covariance=covariance, notes=(*self._record.notes, *notes))
        return type(self)(record, self._source, self._model, self._request)

    def _pooled(self, imputations: Sequence[Results[Fit]], notes: Sequence[str]) -> Self:
        """These results, of the imputations' mean outcome, with the errors that Rubin's rules give."""
        held = self._source.in_memory("imputations")
        source = Pooled(held.fit, held.linear_model, tuple(each._fit("imputations") for each in imputations))
        record = replace(self._record, notes=tuple(dict.fromkeys([*imputations[0]._record.notes, *notes])))
        record = source.pooled(record, [each._record.covariance for each in imputations])
        record = replace(record, notes=with_df_restated(record.notes, record.covariance.df))
        return type(self)(record, source, self._model, self._request)


def _leave_out_keywords(fit_keywords: dict[str, Any]) -> dict[str, Any]:
    keywords = dict(fit_keywords.get("cov_kwds") or {})
    if fit_keywords.get("cluster") is not None or keywords.keys() - {"draws", "exact"}:
        raise OptionError(
            "cov_type='leave_out' leaves out matches. It takes no clusters, and only 'draws' and 'exact' in cov_kwds."
        )
    return keywords
