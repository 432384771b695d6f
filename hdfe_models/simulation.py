"""A linked employer-employee panel with known truth."""

import numpy as np
import pandas as pd

from hdfe_models.errors import OptionError, check_count

_SLOPES = {"age": 0.01, "tenure": 0.02, "x": 0.05, "school": 0.06, "female": -0.15}
_FIRST_YEAR = 2001


def simulate(
    workers: int = 2000,
    firms: int = 100,
    years: int = 8,
    jobs: int = 20,
    *,
    move: float = 0.15,
    gaps: float = 0.1,
    sorting: float = 0.3,
    worker_sd: float = 0.25,
    firm_sd: float = 0.2,
    job_sd: float = 0.1,
    match_sd: float = 0.0,
    error_sd: float = 0.15,
    heteroskedastic: bool = False,
    persistence: float = 0.0,
    selection: float = 0.0,
    top_coded: float = 0.2,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw a panel of workers, firms and job titles.

    Parameters
    ----------
    workers, firms, years, jobs : int
    move : float
        The yearly probability of drawing a new firm.
    gaps : float
        The share of rows removed at random; every worker keeps one.
    sorting : float
        About the correlation of worker and firm effects.
    worker_sd, firm_sd, job_sd, match_sd, error_sd : float
    heteroskedastic : bool
        Make the errors larger in small firms.
    persistence : float
        The coefficient on last year's `lnw`.
    selection : float
        The correlation of the worker's ability with the unobserved taste for school.
    top_coded : float
        The share of `lnw` at or above the column `cap`. `lnw` itself is not cut.
    seed : int

    Returns
    -------
    DataFrame
        Ids `worker`, `firm`, `job` and `year`; the outcomes `lnw` and `lnsales`; regressors `age`,
        `tenure`, `x`, `school`, `educ` and `female`; instruments `father` and `mother`; and the parts of
        `lnw` in `true_*` columns. ``attrs["slopes"]`` has the true slopes. `true_worker` includes the
        returns to `school` and `female`, as a fixed effect would.

    Examples
    --------
    >>> import hdfe_models as hm
    >>> df = hm.simulate(workers=100, years=5, gaps=0)
    >>> len(df), df.attrs["slopes"]["tenure"]
    (500, 0.02)
    """
    for name, size in {"workers": workers, "firms": firms, "years": years, "jobs": jobs}.items():
        check_count(name, size, 1)
    for name, value, low in (
        ("move", move, 0),
        ("gaps", gaps, 0),
        ("top_coded", top_coded, 0),
        ("sorting", sorting, -1),
        ("selection", selection, -1),
    ):
        if not low <= value <= 1:
            raise OptionError(f"{name} must lie between {low} and 1, not {value!r}.")
    rng, shape = np.random.default_rng(seed), (workers, years)

    def correlated(base: np.ndarray, correlation: float, size: int | tuple[int, int]) -> np.ndarray:
        return correlation * base + np.sqrt(1 - correlation**2) * rng.normal(size=size)

    def latest(draws: np.ndarray, renewed: np.ndarray) -> np.ndarray:
        """Each year holds the draw of the last year in which it was renewed."""
        return np.take_along_axis(draws, np.maximum.accumulate(renewed * np.arange(years), axis=1), axis=1)

    taste, father, mother = rng.normal(size=(3, workers))
    school = 9 + np.digitize(0.5 * father + 0.4 * mother + taste, [-1.5, -0.8, -0.2, 0.4, 1.0, 1.7])
    female, ability = rng.integers(0, 2, workers), correlated(taste, selection, workers)
    firm_effects, sizes = np.sort(rng.normal(0, firm_sd, firms)), rng.lognormal(0, 1, firms)
    rank = correlated(ability[:, None], sorting, shape).argsort(axis=None).argsort().reshape(shape) / (workers * years)
    firm = latest(np.searchsorted(np.cumsum(sizes) / sizes.sum(), rank), rng.random(shape) < move)
    new_firm = np.diff(firm, prepend=-1) != 0
    job = latest(rng.integers(0, jobs, shape), rng.random(shape) < np.where(new_firm, 0.5, 0.1))
    worker, step = np.indices(shape)
    match = np.unique(worker * firms + firm, return_inverse=True)[1].reshape(shape)

    varying = {
        "age": rng.integers(20, 50, (workers, 1)) + step,
        "tenure": step - latest(step, new_firm),
        "x": rng.normal(size=shape) + firm_effects[firm],
    }
    spread = np.clip(sizes.mean() / sizes, 0.25, 4)[firm] ** 0.5 if heteroskedastic else 1
    truth = {
        "true_worker": (worker_sd * ability + _SLOPES["school"] * school + _SLOPES["female"] * female)[worker],
        "true_firm": firm_effects[firm],
        "true_job": rng.normal(0, job_sd, jobs)[job],
        "true_match": rng.normal(0, match_sd, match.max() + 1)[match],
        "true_error": rng.normal(0, error_sd, shape) * spread,
    }
    lnw = np.sum([*truth.values(), *(_SLOPES[name] * values for name, values in varying.items())], axis=0)
    for year in range(1, years):
        lnw[:, year] += persistence * lnw[:, year - 1]
    lnsales = 4 + (2 * firm_effects + rng.normal(0, 0.2, firms))[firm] + rng.normal(0, 0.1, (firms, years))[firm, step]

    fixed = {
        "school": school,
        "educ": np.digitize(school, [11, 14]),
        "female": female,
        "father": father,
        "mother": mother,
    }
    columns = {
        "worker": worker,
        "firm": rng.permutation(firms)[firm],
        "job": job,
        "year": _FIRST_YEAR + step,
        "lnw": lnw,
    }
    columns |= varying | {name: values[worker] for name, values in fixed.items()} | {"lnsales": lnsales} | truth
    seen = rng.random(shape) >= gaps
    seen[~seen.any(axis=1), 0] = True
    frame = pd.DataFrame({name: values[seen] for name, values in columns.items()})
    frame.insert(5, "cap", np.quantile(frame["lnw"], 1 - top_coded) if top_coded else np.inf)
    frame.attrs["slopes"] = dict(_SLOPES)
    return frame
