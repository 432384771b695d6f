"""Reading saved results."""

import os

from hdfe_models.errors import FileFormatError
from hdfe_models.report.table import FilePath
from hdfe_models.results import storage
from hdfe_models.results.base import Results
from hdfe_models.results.censored import CensoredResults
from hdfe_models.results.fixed_effects import FixedEffectsResults
from hdfe_models.results.poisson import PoissonResults
from hdfe_models.results.random_effects import RandomEffectsResults

_CLASSES = {
    kind.__name__: kind
    for kind in (Results, FixedEffectsResults, CensoredResults, PoissonResults, RandomEffectsResults)
}


def load(path: FilePath) -> Results:
    """Read results that `save` wrote. No code in the file is ever run.

    They give summaries, tests, tables and effects, but nothing that needs the rows.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import hdfe_models as hm
    >>> res = hm.model("lnw ~ x | worker + firm", hm.simulate()).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     res.save(pathlib.Path(folder, "wages.hdfe"))
    ...     hm.load(pathlib.Path(folder, "wages.hdfe")).params.equals(res.params)
    True
    """
    kind, record, effects = storage.read(path)
    if kind not in _CLASSES:
        raise FileFormatError(
            f"{os.fspath(path)!r} holds {kind:.60}, which this release does not know. Upgrade hdfe_models."
        )
    if _CLASSES[kind] is RandomEffectsResults and "variance_components" not in record.frames:
        raise storage.damaged(path, "random effects without their variances")
    return _CLASSES[kind](record, effects=effects)
