"""The choice among the corrections, and what each has to say of its result."""

from dataclasses import dataclass

from hdfe_models.analysis.dynamics.bootstrap import bootstrap
from hdfe_models.analysis.dynamics.hahn_kuersteiner import hahn_kuersteiner
from hdfe_models.analysis.dynamics.jackknife import jackknife
from hdfe_models.analysis.dynamics.model import CorrectedFit, DynamicModel
from hdfe_models.analysis.dynamics.moment_equation import moment
from hdfe_models.core.progress import Progress
from hdfe_models.errors import warn
from hdfe_models.fits.base import Fit
from hdfe_models.report.labels import CORRECTIONS


@dataclass(frozen=True, kw_only=True)
class Settings:
    method: str
    draws: int
    start: str
    periods: float | None
    seed: int
    progress: bool | None


def correct_dynamics(plain: Fit, settings: Settings) -> tuple[CorrectedFit, list[str]]:
    """The corrected fit, and notes for its summary."""
    method, draws, seed = settings.method, settings.draws, settings.seed
    model, notes = DynamicModel.of(plain, method), []
    with Progress(CORRECTIONS[method], draws if method == "bootstrap" else None, settings.progress) as bar:
        if method == "hk":
            fit, periods = hahn_kuersteiner(model, settings.periods)
            notes.append(f"Hahn-Kuersteiner correction with T = {periods:g}.")
        elif method == "bootstrap":
            fit = bootstrap(model, draws, settings.start, seed, bar.advance)
            notes.append(f"Recursive wild bootstrap with {draws} draws from the {settings.start} start, seed {seed}.")
        elif method == "jackknife":
            fit = jackknife(model, bar.advance)
        else:
            fit = moment(model, seed)
    if (persistence := fit.estimate.params[list(model.lags)].sum()) >= 1:
        warn(
            f"The corrected persistence is {persistence:.3f}, at or above 1. The corrections assume a stable "
            "process, so treat this as a sign of a unit root."
        )
    return fit, notes
