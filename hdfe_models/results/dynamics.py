"""What linear results offer for a lagged outcome."""

from dataclasses import replace
from typing import Self

from hdfe_models.analysis.covariance.request import Request
from hdfe_models.analysis.dynamics.correction import Settings, correct_dynamics
from hdfe_models.analysis.dynamics.diagnostics import NO_SERIAL_TEST, diagnose
from hdfe_models.analysis.dynamics.model import DYNAMIC_BIAS_NOTE
from hdfe_models.analysis.dynamics.moment_equation import SERIAL_TEST
from hdfe_models.errors import DataError, OptionError, UnsupportedError, check_choice, check_count
from hdfe_models.fits.base import Fit
from hdfe_models.inference.tests import HypothesisTest
from hdfe_models.report.labels import CORRECTIONS
from hdfe_models.results.assemble import with_covariance
from hdfe_models.results.effect_analysis import EffectsResults


class DynamicResults(EffectsResults[Fit]):
    @property
    def correction(self) -> str | None:
        """The bias correction that these results carry."""
        return self._record.correction

    def serial_correlation_test(self) -> HypothesisTest:
        """Test that a corrected fit's errors are uncorrelated one and two periods apart, as every correction assumes.

        The test uses the moment estimator's residuals, whichever the correction, and takes units as independent.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> df = hm.simulate(persistence=0.5)
        >>> res = hm.model("lnw ~ L(lnw) + x | worker + firm + year", df, panel=("worker", "year")).fit()
        >>> res.bias_correct().serial_correlation_test().df
        2
        """
        if SERIAL_TEST in self._record.tests:
            return self._record.tests[SERIAL_TEST]
        for note in self._record.notes:
            if note.startswith(NO_SERIAL_TEST):
                raise DataError(note)
        raise UnsupportedError(
            "serial_correlation_test needs a lagged outcome's corrected fit. Call it on the result of bias_correct()."
        )

    def bias_correct(
        self,
        method: str = "moment",
        *,
        draws: int = 399,
        start: str = "observed",
        periods: float | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> Self:
        """Correct the bias that unit effects give a lagged outcome's coefficient, and the other slopes with it.

        Parameters
        ----------
        method : {"moment", "jackknife", "hk", "bootstrap"}
            All but "hk" take several lags. The errors of "moment" and "jackknife"
            are clustered by unit, unless this fit is clustered.
        draws : int
            For the bootstrap.
        start : {"observed", "stationary"}
            Where the bootstrap starts each run of periods: at the observed lag, or at the long-run mean.
        periods : float, optional
            T in the "hk" correction. By default, the sample's periods and the one lost to the lag.
        seed, progress

        Examples
        --------
        >>> import hdfe_models as hm
        >>> df = hm.simulate(persistence=0.5)
        >>> res = hm.model("lnw ~ L(lnw) + x | worker + firm + year", df, panel=("worker", "year")).fit()
        >>> bool(res.params["L(lnw)"] < res.bias_correct("moment").params["L(lnw)"])
        True
        """
        check_choice("method", method, CORRECTIONS)
        check_choice("start", start, ("observed", "stationary"))
        check_count("draws", draws, 2)
        check_count("seed", seed, 0)
        if periods is not None and not periods > 1:
            raise OptionError(f"periods must be above one, not {periods!r}.")
        source = self._source.in_memory("bias_correct")
        settings = Settings(method=method, draws=draws, start=start, periods=periods, seed=seed, progress=progress)
        fit, remarks = correct_dynamics(source.fit, settings)
        tests, findings = diagnose(fit, seed)
        notes = [note for note in self._record.notes if note != DYNAMIC_BIAS_NOTE] + remarks + findings
        estimate, request = fit.estimate, self._request
        record = replace(
            self._record,
            params=estimate.params,
            statistics=estimate.statistics,
            notes=tuple(notes),
            correction=method,
            tests={**self._record.tests, **tests},
        )
        if request.kind in ("HC2", "HC3"):
            request = Request("HC1")
        return type(self)(with_covariance(record, fit, request), replace(source, fit=fit), self._model, request)
