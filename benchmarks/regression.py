"""`independent_columns` against LAPACK's QR, on designs with a few exact dependencies."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from _harness import Table, main, peak_bytes, timed, timed_peer
from _peers import fortran_copy
from seqrcs.applications import independent_columns

DENSE_ENTRIES = 10**8  # the most that LAPACK is given


def compare(table: Table, X: Any) -> None:
    seconds, result = timed(partial(independent_columns, X))
    lapack = None
    if X.shape[0] * X.shape[1] <= DENSE_ENTRIES:
        dense = X.toarray() if scipy.sparse.issparse(X) else X
        qr = partial(scipy.linalg.qr, mode="raw", overwrite_a=True, check_finite=False)
        lapack = timed_peer(qr, fortran_copy(dense))[0]
    megabytes = peak_bytes(partial(independent_columns, X)) / 1e6
    table.row(
        *X.shape, len(result.dropped), seconds, megabytes, lapack, lapack and lapack / seconds
    )


def new_table() -> Table:
    return Table("rows", "columns", "dropped", "seconds", "peak MB", "geqrf, seconds", "speed-up")


def dense(options: Namespace) -> None:
    """Dense regressors, three of them sums of others"""
    table, rng = new_table(), np.random.default_rng(0)
    for d, n in [(20_000, 30)] if options.quick else [(10**6, 30), (10**5, 200), (20_000, 1000)]:
        X = rng.standard_normal((d, n))
        X[:, [10, 20, -1]] = X[:, :3] + X[:, 3:6]
        compare(table, X)


def dummies(options: Namespace) -> None:
    """A constant, sparse dummies for two factors, and two regressors"""
    table, rng = new_table(), np.random.default_rng(0)
    for d, levels in [(10_000, 50)] if options.quick else [(10**5, 500), (10**6, 3000)]:
        factors = [
            scipy.sparse.csr_array((np.ones(d), rng.integers(count, size=d), np.arange(d + 1)))
            for count in (levels, 50)
        ]
        parts = [np.ones((d, 1)), *factors, rng.standard_normal((d, 2))]
        compare(table, scipy.sparse.hstack(parts, format="csr"))


def inflation(options: Namespace) -> None:
    """`max_vif=10` on regressors with a few common factors"""
    table = Table("rows", "columns", "dropped", "seconds", "seconds without the limit")
    rng, sizes = (
        np.random.default_rng(0),
        [(10**6, 30), (10**5, 200), (20_000, 1000), (200, 20_000)],
    )
    for d, n in [(20_000, 30)] if options.quick else sizes:
        X = rng.standard_normal((d, 5)) @ rng.standard_normal((5, n))
        X += rng.uniform(0.3, 3, n) * rng.standard_normal((d, n)) + 10
        seconds, result = timed(partial(independent_columns, X, max_vif=10))
        table.row(d, n, len(result.dropped), seconds, timed(partial(independent_columns, X))[0])


if __name__ == "__main__":
    main(__doc__, [dense, dummies, inflation])
