"""The written-out product of rows with a small matrix, against NumPy's."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprice.kernel import product


@pytest.mark.parametrize("inputs", [3, 20])
def test_a_product_and_its_gradients_are_those_of_matmul(inputs):
    draw = np.random.default_rng(0).normal
    x, matrix, weights = draw(size=(7, inputs)), draw(size=(inputs, 4)), draw(size=(7, 4))
    with jax.enable_x64(True):
        plain = product(x, matrix)
        differentiated, pull_back = jax.vjp(product, x, matrix)
        found = plain, differentiated, *pull_back(weights)
    expected = x @ matrix, x @ matrix, weights @ matrix.T, x.T @ weights
    for ours, numpys in zip(found, expected, strict=True):
        assert_allclose(ours, numpys, atol=1e-13)
