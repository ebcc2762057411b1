import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_stress.physics.inverse import _selected_inverse, inverse_diagonal, is_m_matrix, scaled_inverse_norm


def random_matrix(seed, signs):
    """Sparse, in several parts, with a pattern that is not symmetric."""
    random = np.random.default_rng(seed)
    off = random.uniform(*signs, (60, 60)) * (random.random((60, 60)) < 0.03)
    np.fill_diagonal(off, 0)
    return off + np.diag(np.abs(off).sum(axis=1) + 0.1)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("signs", [(-1, 0), (-1, 1)])
def test_figures_equal_those_of_the_dense_inverse(seed, signs):
    dense = random_matrix(seed, signs)
    inverse, scale, wanted = np.linalg.inv(dense), np.sin(np.arange(60)), np.arange(10, 60)
    assert inverse_diagonal(sp.csc_matrix(dense), wanted) == pytest.approx(inverse.diagonal()[wanted])
    assert scaled_inverse_norm(sp.csr_matrix(dense), scale) == pytest.approx(np.linalg.norm(inverse * scale, np.inf))
    assert is_m_matrix(sp.csr_matrix(dense)) == (signs[1] == 0)
    # On its own, since inverse_diagonal would fall back on plain solves if it were wrong.
    factors = splu(sp.csc_matrix(dense), permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    assert _selected_inverse(factors)[factors.perm_c] == pytest.approx(inverse.diagonal())


@pytest.mark.parametrize("pivot", [0, 1e-18])
def test_diagonal_of_a_matrix_that_needs_pivoting(pivot):
    dense = np.array([[pivot, 1, 2], [1, pivot, 3], [2, 1, pivot]])
    assert inverse_diagonal(sp.csc_matrix(dense), np.arange(3)) == pytest.approx(np.linalg.inv(dense).diagonal())


def test_the_right_signs_alone_make_no_m_matrix():
    dense = np.array([[1.0, -2], [-2, 1]])
    assert not is_m_matrix(sp.csr_matrix(dense))
    assert scaled_inverse_norm(sp.csr_matrix(dense), np.ones(2)) == pytest.approx(1)
