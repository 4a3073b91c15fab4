import math

import numpy as np
import pytest

from rareq.theory import product_form
from rareq.theory.product_form import Convolution, Marginal

MARGINALS = [Marginal(1.8, 2), Marginal(0.9, 1), Marginal(56, 70), Marginal(1.5, 3), Marginal(2, math.inf)]


@pytest.mark.parametrize("length", [1, 2, 120])
def test_the_convolution_is_the_product_of_the_polynomials(length, monkeypatch):
    monkeypatch.setattr(product_form, "TERMS_AT_ONCE", 100)
    product = np.ones(1)
    for marginal, row in zip(MARGINALS, Convolution.of(MARGINALS, length, bool).log_sums, strict=True):
        product = np.convolve(product, np.exp(marginal.log_weights(length)))[:length]
        assert row == pytest.approx(np.log(product), abs=1e-11)


@pytest.mark.parametrize("marginal", MARGINALS)
def test_the_total_is_the_sum_of_the_weights(marginal):
    assert marginal.log_total() == pytest.approx(np.logaddexp.reduce(marginal.log_weights(1_000)), abs=1e-11)
