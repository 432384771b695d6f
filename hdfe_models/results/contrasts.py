"""Linear hypotheses, returned as statsmodels' ContrastResults."""

import re
from typing import Any

import numpy as np

from hdfe_models.core.types import Floats
from hdfe_models.errors import OptionError, warn
from hdfe_models.formula.names import respelt
from hdfe_models.inference.tests import quadratic_form
from hdfe_models.report.record import Record


def restrictions(record: Record, given: Any) -> tuple[Floats, Floats]:
    """R and q of R params = q, from text, a matrix or the pair."""
    import patsy

    names = list(record.names)
    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        # patsy reads names as prefixes, so x would hide x2 and x:z; placeholders avoid that.
        longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        pattern = re.compile(rf"`?(?<![\w.])({longest_first})(?![\w.])`?")
        spelt = [respelt(text, names) for text in texts]
        given = [pattern.sub(lambda match: f"_{names.index(match[1])}_", text) for text in spelt] if names else texts
        known = [f"_{position}_" for position in range(len(names))]
    else:
        known = names
    try:
        constraint = patsy.DesignInfo(known).linear_constraint(given)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise OptionError(
            f"Cannot read the restrictions {texts!r}. Write them as 'x = 0, z = 2 * w' or as a matrix with one column "
            f"per coefficient. The coefficients are: {', '.join(names) or 'none'}."
        ) from error
    return constraint.coefs, constraint.constants.ravel()


def t_test(record: Record, given: Any, use_t: bool | None) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    matrix, constants = restrictions(record, given)
    effect, df = matrix @ record.params, record.covariance.df
    errors = np.sqrt(np.einsum("ri,ij,rj->r", matrix, record.covariance.matrix, matrix))
    ratios = (effect - constants) / errors
    if df is not None if use_t is None else use_t:
        return ContrastResults(effect=effect, t=ratios, sd=errors, df_denom=df or record.df_resid)
    return ContrastResults(effect=effect, statistic=ratios, sd=errors, df_denom=record.df_resid, distribution="norm")


def wald_test(record: Record, given: Any, use_f: bool | None) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    matrix, constants = restrictions(record, given)
    wald, rank = quadratic_form(matrix @ record.params - constants, matrix @ record.covariance.matrix @ matrix.T)
    if rank < len(matrix):
        warn(f"The covariance of the {len(matrix)} restrictions has rank {rank}, so only that many are tested.")
    if not rank:
        wald, rank = np.nan, len(matrix)
    df = record.covariance.df
    if df is not None if use_f is None else use_f:
        return ContrastResults(F=wald / rank, df_denom=df or record.df_resid, df_num=rank)
    return ContrastResults(chi2=wald, df_denom=rank, statistic=wald, distribution="chi2", distargs=(rank,))
