"""The order of levels, and text that is not the factor it seems."""

import pytest

from stepformula.formula.levels import Levels, response_order


@pytest.mark.parametrize(
    "in_r",  # levels(factor(...)) in an English locale
    [
        ["no", "Yes"],
        ["No", "yes"],
        ["alive", "DEAD"],
        ["échec", "succès"],
        ["a", "A"],
        ["-", "+"],
        ["<=50K", ">50K"],
    ],
)
def test_a_response_is_sorted_as_in_r(in_r):
    assert response_order(Levels(sorted(in_r))) == in_r


def test_a_response_keeps_an_order_that_was_declared():
    assert response_order(Levels(["Yes", "no"], declared=["Yes", "no"])) == ["Yes", "no"]
