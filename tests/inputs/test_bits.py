import jax
import numpy as np
from scipy import special

from glrjax._inputs import normal_scores, tails

LOWER = np.unique(np.r_[0, np.geomspace(1, 2**31 - 1, 4000), 2**31 - np.geomspace(1, 2**30, 500)])
BITS = np.r_[LOWER.astype(np.uint32), ~LOWER.astype(np.uint32)]
U, UC = (BITS + 0.5) / 2**32, (~BITS + 0.5) / 2**32


def test_tails(precision):
    for ours, exact in zip(jax.jit(tails)(BITS), (U, UC), strict=True):
        assert ours.dtype == precision and ours.min() > 0 and ours.max() < 1
        np.testing.assert_allclose(ours, exact, rtol=2 * np.finfo(precision).eps)


def test_normal_scores(precision):
    z = jax.jit(normal_scores)(BITS)
    exact = np.where(U < UC, special.ndtri(U), -special.ndtri(UC))
    assert z.dtype == precision
    np.testing.assert_allclose(z, exact, rtol=6e-7 if precision == "float32" else 1e-11)
