"""The job-order test of match effects (Nilsen, Raknerud and Skjerpen 2016, §3).

If workers move to better matches, residuals rise with the order of a job. With `means` the mean residual in first,
second and later jobs, this is the Wald test of contrasts @ means = 0, clustered by worker.
"""

import numpy as np

from hdfe_models.analysis.mobility.careers import Careers
from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Ints, or_ones
from hdfe_models.errors import DataError
from hdfe_models.fits.base import Fit
from hdfe_models.inference.covariance import Counts, Sandwich, meats, robust
from hdfe_models.inference.tests import HypothesisTest, f_test, quadratic_form

_FEWEST_PER_JOB = 30


def job_order_test(fit: Fit) -> HypothesisTest:
    """Do residuals differ between a worker's first, second and later jobs? Clustered by worker."""
    careers = Careers.of(fit.sample, "The job-order test")
    changes = careers.changes(fit.sample.workers_and_firms("The job-order test")[1])
    moves, unit = np.cumsum(changes), careers.unit
    job: Ints = moves - moves[careers.starts[unit]]
    last = int(np.count_nonzero(np.bincount(job[changes]) >= _FEWEST_PER_JOB)) or int(job.max() > 0)
    if not last:
        raise DataError("No worker changes employer, so there is no job order to test.")
    jobs = Groups(np.minimum(job, last).astype(np.int32), last + 1)
    weights, residual = (
        or_ones(fit.sample.weights, fit.sample.size)[careers.order],
        fit.estimate.residual[careers.order],
    )
    means = jobs.means(residual, weights)
    contrasts = np.hstack([-np.ones((last, 1)), np.eye(last)])
    design = (jobs.codes == np.arange(jobs.size)[:, None]).astype(float)
    sandwich = Sandwich(
        design=design,
        residual=weights * (residual - means[jobs.codes]),
        bread=contrasts / jobs.sums(weights),
        classical=None,
    )
    clusters = {"worker": Groups(unit.astype(np.int32), len(careers.starts) - 1)}
    counts, size = (
        Counts(nobs=fit.sample.nobs, parameters=jobs.size, parameters_outside_clusters=jobs.size),
        clusters["worker"].size,
    )
    covariance = robust("cluster", sandwich.bread, meats(sandwich, clusters, None), counts, {"worker": size})
    return f_test("Job-order test of match effects", *quadratic_form(contrasts @ means, covariance), size - 1)
