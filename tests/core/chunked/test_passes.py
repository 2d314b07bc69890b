"""Calls that each need several passes over the rows share them."""

import numpy as np

from stepformula.core.chunked.passes import Aggregation, PassScheduler


def test_the_slowest_call_sets_the_number_of_passes():
    sizes = []

    def one_pass(aggregations):
        sizes.append(len(aggregations))
        return [np.asarray(item.function(*item.arguments)) for item in aggregations]

    def double_repeatedly(times):
        value = 1.0
        for _ in range(times):
            value = scheduler.aggregate(Aggregation(np.multiply, (value, 2.0)))[0].item()
        return value

    scheduler = PassScheduler(one_pass)
    assert scheduler.map_batched(double_repeatedly, [5, 0, 2, 4]) == [32, 1, 4, 16]
    assert sizes == [1] * 5  # calls that need the same aggregation share it too
