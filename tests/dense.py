"""Textbook formulas with dummies, written apart from the package."""

import numpy as np
import pandas as pd


def dummies(df, *effects):
    parts = [pd.get_dummies(df.groupby(effect.split(":")).ngroup()).to_numpy(float) for effect in effects]
    return np.hstack([np.empty((len(df), 0)), *parts])


def inverse(matrix):
    return np.linalg.pinv(matrix, rcond=1e-11, hermitian=True)


class Regression:
    def __init__(self, y, x, absorbed, weights=None):
        self.y, self.k = np.asarray(y, float), np.shape(x)[1]
        self.design = np.hstack([np.asarray(x, float), absorbed])
        self.w = np.ones(len(self.y)) if weights is None else np.asarray(weights, float)
        self.bread = inverse(self.design.T * self.w @ self.design)
        self.response = self.bread @ self.design.T * self.w
        self.coefficients = self.response @ self.y
        self.params = self.coefficients[: self.k]
        self.resid = self.y - self.design @ self.coefficients
        self.rank = np.linalg.matrix_rank(self.design)
        self.scale = self.w @ self.resid**2 / (len(self.y) - self.rank)
        self.hat = self.design @ self.response

    def bse(self, kind="nonrobust"):
        if kind == "nonrobust":
            return np.sqrt(self.scale * self.bread.diagonal()[: self.k])
        slack, n = 1 - self.hat.diagonal(), len(self.y)
        slack[slack < 1e-9] = np.inf  # a row that is fitted exactly has no residual to inflate
        factor = {"HC0": 1, "HC1": n / (n - self.rank), "HC2": 1 / slack, "HC3": 1 / slack**2}[kind]
        return np.sqrt(self.response[: self.k] ** 2 @ (self.resid**2 * factor))

    def cluster_meat(self, indicators):
        sums = self.response[: self.k] * self.resid @ indicators
        return sums @ sums.T


def without_singletons(df, *effects):
    while True:
        alone = np.any([df.groupby(effect.split(":"))["lnw"].transform("size") == 1 for effect in effects], axis=0)
        if not alone.any():
            return df
        df = df[~alone]


def assert_same_fit(one, two, rtol=1e-7):
    assert one.nobs == two.nobs
    assert one.df_resid == two.df_resid
    np.testing.assert_allclose(one.params, two.params, rtol=rtol)
    np.testing.assert_allclose(one.bse, two.bse, rtol=rtol)


def assert_matches(series, reference, rtol):
    np.testing.assert_allclose(series[list(reference)], list(reference.values()), rtol=rtol)
