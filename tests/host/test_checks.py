import math

import numpy as np
import pytest

from pp_security import OptionError
from pp_security.checks import as_list, is_number, require_amount


def test_a_number_is_real_and_neither_nan_nor_a_flag():
    assert all(map(is_number, [0, -1.5, math.inf, np.float32(2), np.int64(3)]))
    assert not any(map(is_number, [math.nan, True, np.True_, "1", None, 1j, [1]]))


@pytest.mark.parametrize("value", [-1, math.inf, math.nan, True, "1", None])
def test_an_amount_that_is_negative_or_no_finite_number_is_refused_by_name(value):
    with pytest.raises(OptionError, match="budget must be a finite number"):
        require_amount("budget", value)


def test_zero_is_an_amount_but_not_a_positive_one():
    assert require_amount("budget", np.int64(0)) == 0.0
    with pytest.raises(OptionError, match="above zero, not 0"):
        require_amount("budget", 0, positive=True)


def test_one_value_or_one_text_is_a_list_of_one():
    assert [as_list(value) for value in (3, "line", (1, 2), range(2))] == [[3], ["line"], [1, 2], [0, 1]]
