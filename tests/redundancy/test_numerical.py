"""Votes among numerical results: Decimals, large integers, complex numbers, sparse matrices."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from ftguard import NoConsensus, majority, mean, median, unanimous
from ftguard._core.agreement import Agreement
from tests.redundancy.test_n_version import vote


@pytest.mark.parametrize("cent", [0.01, Decimal("0.01"), Fraction(1, 100)])
def test_a_tolerance_is_exact_for_decimals(cent):
    agree = Agreement(cent)
    assert agree(Decimal("1.00"), Decimal("1.01"))
    assert agree(Decimal("0.99"), 1)
    assert not agree(Decimal("1.00"), Decimal("1.010000000000000000001"))
    assert not agree(Decimal("100000000000000000.00"), Decimal("100000000000000000.50"))
    assert not agree(Decimal("Infinity"), Decimal(1))
    assert not agree(Decimal("NaN"), Decimal(1))
    assert not agree(Decimal("1e999999999"), Decimal(1))


@pytest.mark.parametrize("make", [np.int64, lambda n: np.array([n])])
def test_large_integers_keep_their_low_digits(make):
    agree = Agreement(2)
    assert agree(make(-(2**60)), make(2 - 2**60))
    assert not agree(make(2**60), make(2**60 + 3))
    assert not agree(make(-(2**63)), make(2**63 - 1))


@pytest.mark.filterwarnings("error")
def test_sparse_matrices_agree_by_value():
    dense = np.array([[100.0, 0], [0, 100]])
    repeated = sparse.coo_array(([60.0, 40, 0, 100], ([0, 0, 0, 1], [0, 0, 1, 1])))
    forms = [sparse.csr_array(dense), sparse.csc_matrix(dense), sparse.dok_array(dense), repeated]
    assert unanimous()(forms) is forms[0]
    assert Agreement(1e-6)(forms[0], sparse.csr_array(dense + 1e-9))
    assert not Agreement(2)(forms[0], sparse.csr_array(dense[::-1]))
    assert not Agreement()(sparse.csr_array((2, 2)), sparse.csr_array((2, 3)))


def test_the_median_of_sparse_matrices():
    right = np.eye(2)
    results = [sparse.csr_array(each) for each in (right[::-1] * 9, right, right * 1.5)]
    found = median()(results)
    assert (found.format, found.nnz, found.toarray().tolist()) == ("csr", 2, right.tolist())
    assert mean()([*results[1:], sparse.csr_array(right * np.nan)]).toarray()[0, 0] == 1.25


def test_the_median_of_complex_numbers_masks_either_part():
    results = [1 + 1j, 1.1 + 999j, 1.2 + 1j]
    assert median()(results) == 1.1 + 1j
    assert median()([np.complex128(each) for each in results]) == 1.1 + 1j
    assert median()([np.array([each]) for each in results]).tolist() == [1.1 + 1j]


def test_averages_of_decimals():
    frames = [pd.DataFrame({"who": ["a"], "due": [Decimal(n)]}) for n in ("9", "1.10", "1.11")]
    assert median()(frames).to_dict("list") == {"who": ["a"], "due": [Decimal("1.11")]}
    assert mean()([Decimal("1.1"), 1.3]) == Decimal("1.2")


def test_a_flag_is_not_averaged():
    assert mean()([(1.0, True), (2.0, False), (3.0, False)]) == (2.0, False)


@pytest.mark.parametrize(
    ("outcomes", "voter", "said"),
    [
        ((1.0, 1 + 1e-10, 1 + 2e-10), majority(), "agree if the voter had relative=1e-9. See"),
        ((0.0, 1e-13, -1e-13), majority(), "agree if the voter had tolerance=1e-12. See"),
        ((1, 2, 3), majority(), "may need tolerance= or equal=. See"),
        ((1, 2, 3), majority(0.1), "give the voter equal=. See"),
        (("a", "b", "c"), median(), "same shape, labels"),
        ((1, OSError(), ValueError("singular")), majority(), "with ValueError (singular). See"),
        ((np.eye(2), 2, 3), majority(), "returned array([[1., 0.], [0., 1.]]);"),
    ],
)
def test_no_consensus_says_what_to_do(outcomes, voter, said):
    with pytest.raises(NoConsensus) as caught:
        vote(*outcomes, voter=voter)
    assert said in str(caught.value)
