"""Poisson with dummies, and separation as a linear programme, written apart from the package."""

import numpy as np
from scipy.linalg import orth
from scipy.optimize import linprog


def separated(design, y):
    """Where some combination of the columns is positive, while it is zero where y > 0 and never negative."""
    zero, columns = np.asarray(y) == 0, design.shape[1]
    count, found = zero.sum(), np.zeros(len(y), bool)
    solution = linprog(
        np.r_[np.zeros(columns), -np.ones(count)],
        A_ub=np.hstack([-design[zero], np.eye(count)]),
        b_ub=np.zeros(count),
        A_eq=np.hstack([design[~zero], np.zeros((len(y) - count, count))]),
        b_eq=np.zeros(len(y) - count),
        bounds=[(None, None)] * columns + [(0, 1)] * count,
    )
    found[zero] = solution.x[columns:] > 0.5
    return found


class Poisson:
    """Reweighted least squares. The regressors come first, and must all have a slope."""

    def __init__(self, y, x, absorbed, weights=1.0, offset=0.0):
        y, x = np.asarray(y, float), np.asarray(x, float)
        weights, offset = np.asarray(weights, float), np.asarray(offset, float)
        design = np.hstack([x, orth(absorbed) if absorbed.size else absorbed])
        mean = (y + y.mean()) / 2
        for _ in range(100):
            root = np.sqrt(weights * mean)
            coefficients = np.linalg.lstsq(design * root[:, None], root * (np.log(mean) - offset + y / mean - 1))[0]
            earlier, mean = mean, np.exp(design @ coefficients + offset)
            if np.allclose(mean, earlier, rtol=1e-10, atol=0):
                break
        self.params, self.mean, self.rank = coefficients[: x.shape[1]], mean, design.shape[1]
        self.bread = np.linalg.pinv(design.T * (weights * mean) @ design)[: x.shape[1]]
        self.influence = self.bread @ design.T * weights * (y - mean)

    def bse(self, kind):
        if kind == "nonrobust":
            return np.sqrt(self.bread.diagonal())
        rows = len(self.mean)
        return np.sqrt((self.influence**2).sum(axis=1) * {"HC0": 1, "HC1": rows / (rows - self.rank)}[kind])
