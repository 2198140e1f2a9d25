import numpy as np
import pytest
import shapely.affinity

from zoo.data.labels.shapes import boxes_from_mask
from zoo.metrics.confusion import fill_box_extents
from zoo.ops.boxes import Boxes, Patch


def rotated_box(random):
    x, y, width, height = random.uniform([-15, -15, 2, 2], [45, 35, 30, 30])
    return shapely.affinity.rotate(shapely.box(x, y, x + width, y + height), random.uniform(0, 360))


@pytest.mark.parametrize("seed", range(12))
def test_filled_boxes_hold_the_centres_that_shapely_finds_with_smaller_ones_on_top(seed):
    random = np.random.default_rng(seed)
    shapes, expected = [rotated_box(random) for _ in range(4)], np.zeros((30, 40), int)
    rows, columns = np.indices(expected.shape) + 0.5
    for label in np.argsort(-shapely.area(shapes)):
        expected[shapely.contains_xy(shapes[label], columns, rows)] = label + 1
    boxes = Boxes.from_array(np.array([shape.exterior.coords[:4] for shape in shapes]), np.arange(1, 5))
    np.testing.assert_array_equal(boxes.filled((30, 40), 0), expected)
    np.testing.assert_array_equal(boxes.in_window((11, 13), 20, 5).filled((11, 13), 0), expected[5:16, 20:33])


def test_only_lines_that_the_grid_holds_from_end_to_end_are_whole():
    (corners,) = Boxes.from_array(np.array([[-3, 2, 5, 6]]), [1]).corners
    (columns, whole_columns), (rows, whole_rows) = Patch(corners, (10, 10)).lines()
    assert set(columns) == {3, 4, 5, 6, 7}
    assert whole_columns.tolist() == [False] * 3 + [True] * 5
    assert set(rows) == {0, 1, 2, 3}
    assert not whole_rows.any()


def test_a_mask_has_one_box_for_each_4_connected_region_of_16_pixels():
    mask = np.zeros((20, 20), np.uint8)
    mask[0:4, 0:4] = mask[4:9, 4:8] = 1  # they touch at a corner
    mask[10:13, 10:15], mask[15:20, 0:9] = 2, 255
    boxes = boxes_from_mask(mask, 0)
    assert boxes.corners[:, [0, 2]].reshape(-1, 4).tolist() == [[4, 4, 8, 9], [0, 0, 4, 4]]
    assert boxes.labels.tolist() == [1, 1]


def test_a_true_mask_fills_its_boxes_and_a_wrong_one_does_not():
    rows, columns = np.indices((40, 40))
    mask = (np.hypot(rows - 12, columns - 14) < 9) + 2 * (np.hypot(rows - 28, columns - 27) < 7)
    boxes = boxes_from_mask(mask.astype(np.uint8), 0)
    np.testing.assert_array_equal(fill_box_extents(mask, boxes), boxes.filled(mask.shape, 0))
    wrong = np.where(columns < 14, mask, 0)
    wrong[0, 39] = 2
    expected = np.where(columns < 14, boxes.filled(mask.shape, 0), 0)
    expected[0, 39] = 2
    np.testing.assert_array_equal(fill_box_extents(wrong, boxes), expected)
