import numpy as np
import pytest

from zoo.metrics.clicks import clicks_needed, select_objects, simulate_clicks


def test_objects_are_the_two_largest_four_connected_regions_of_a_fair_size():
    labels = np.zeros((40, 40), np.uint8)  # the ground covers over 60%
    labels[:10, :10] = labels[10:18, 10:18] = 1  # they touch at a corner only
    labels[30:35, :5], labels[25:, 25:] = 2, 255
    assert [mask.sum() for mask in select_objects(labels)] == [100, 64]
    assert select_objects(np.pad(np.ones((3, 5), np.uint8), 20)) == []


def test_each_click_is_the_deepest_point_of_the_error():
    truth, clicks = np.zeros((30, 30), bool), []
    truth[:9, :9] = True
    too_much = truth.copy()
    too_much[20:25, 10:15] = True

    class Scripted:
        def click(self, *click):
            clicks.append(click)
            return too_much if len(clicks) == 1 else truth

    assert len(list(simulate_clicks(Scripted(), truth, 5))) == 5
    assert clicks == [(4, 4, True), (12, 22, False)]


def test_clicks_needed_is_capped():
    assert clicks_needed(np.array([[90, 0, 0], [10, 85, 99], [1, 2, 3]])) == pytest.approx(2)
