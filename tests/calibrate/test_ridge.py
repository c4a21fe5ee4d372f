"""Ridge regression by conjugate gradients, against a dense solve."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from calibrate.ridge import Ridge

LEVELS = (3, 20, 400)  # of each term
PENALTY = np.array([0.1, 2.0, 20.0])


@pytest.mark.parametrize("rows", [40, 6000])
def test_it_solves_the_normal_equations(rows):
    """The terms nest, as zones do in boroughs, which is what slows the iteration."""
    random = np.random.default_rng(0)
    cell = (LEVELS[-1] * random.uniform(size=rows) ** 3).astype(int)
    design = np.hstack([np.eye(count)[cell * count // LEVELS[-1]] for count in LEVELS])
    term = np.repeat(np.arange(len(LEVELS)), LEVELS)
    target = design @ random.normal(size=(len(term), 2)) + random.normal(size=(rows, 2))
    weight = random.uniform(0.2, 1, (rows, 2))

    ridge = Ridge(sparse.csr_matrix(design, dtype=np.float32), term)
    found = ridge.solve(target, weight, PENALTY)

    for own, y, w in zip(found.T, target.T, weight.T, strict=True):
        gram = design.T @ (w[:, None] * design) + np.diag(PENALTY[term])
        exact = np.linalg.solve(gram, design.T @ (w * y))
        assert_allclose(design[:, ridge.used] @ own, design @ exact, atol=0.03)
