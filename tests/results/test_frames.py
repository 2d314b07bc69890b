"""A frame that is built from ready arrays is the one that pandas' constructor makes."""

import numpy as np
import pandas as pd

from stepformula.display.frames import build_frame


def test_the_frame_is_that_of_the_constructor_and_can_be_edited():
    columns = {"n": np.arange(3), "a": ["", "x", "é"], "u": np.ones(3), "k": np.arange(3, 6)}
    found = build_frame(columns)
    expected = pd.DataFrame(columns)
    pd.testing.assert_frame_equal(found, expected, check_index_type=True)
    for frame in (found, expected):
        frame.loc[1, ["a", "k"]] = ["y", 9]
        frame["v"] = frame.u + frame.n
    pd.testing.assert_frame_equal(found, expected)
