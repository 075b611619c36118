"""A table that already has the labels year and age takes a short way, which must let no fault through."""

import numpy as np
import pandas as pd
import pytest

from torchstock.data.year_by_age import labelled
from torchstock.errors import InputError


def table_of(values, years=(2000, 2001), ages=(1, 2)):
    return pd.DataFrame(values, pd.Index(years, name="year"), pd.Index(ages, name="age"))


@pytest.mark.parametrize(
    "given",
    [
        table_of([[1.0, 2.0], [3.0, 4.0]]),
        table_of([[1, 2], [3, 4]]),
        table_of([[3.0, 4.0], [1.0, 2.0]], years=(2001, 2000)),
        table_of([[1.0, 2.0], [3.0, 4.0]], ages=(1.0, 2.0)),
    ],
)
def test_the_result_is_a_sorted_copy_in_floats(given):
    result = labelled(given, "the table")
    pd.testing.assert_frame_equal(result, table_of([[1.0, 2.0], [3.0, 4.0]]))
    result.loc[2000, 1] = 9.0
    assert given.loc[2000, 1] == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [(table_of(1.0, years=(2000, 2002)), "without gaps"), (table_of([[1.0, np.inf], [3.0, 4.0]]), "finite numbers")],
)
def test_gaps_and_infinities_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        labelled(given, "the table")
