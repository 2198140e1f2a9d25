import numpy as np
import pytest
import torch
import torch.nn.functional as F

from tests.support import UTM, Brightest, patches, write_raster
from zoo import ZooError, ZooWarning
from zoo.inference import blending
from zoo.inference.resolution import choose_zoom
from zoo.inference.tiling import Axis


@pytest.mark.parametrize("seed", range(25))
def test_any_tiling_gives_what_one_pass_gives(seed, monkeypatch):
    monkeypatch.setattr(blending, "STRIPE_WORKING_PIXELS", 256)
    random = np.random.default_rng(seed)
    stride, tile = int(random.choice([1, 4, 8])), int(random.integers(48, 200))
    height, width = random.integers(1, 600 // stride, 2) * stride
    image, model = random.integers(256, size=(height, width, 3), dtype=np.uint8), Brightest(stride)
    found = model.predict(image, tile=tile, overlap=int(random.integers(tile // 2)), batch_size=1 + seed % 5)
    logits = model.coarse_logits(torch.from_numpy(image).permute(2, 0, 1)[None] / 255)
    expected = F.interpolate(logits, scale_factor=stride, mode="bilinear").softmax(dim=1)[0]
    np.testing.assert_allclose(found.probabilities, expected, atol=1e-5)


def test_tiles_cover_any_axis_with_shares_that_sum_to_one():
    random = np.random.default_rng(0)
    for _ in range(300):
        size, tile, stride = random.integers(1, 3000), random.integers(32, 512), random.choice([1, 2, 4, 16])
        axis = Axis(size, random.uniform(0.1, 4), tile, random.integers(tile * 3 // 4), stride)
        total = np.zeros(axis.cells)
        for start in axis.starts:
            total[start : start + axis.length] += axis.weights(start)
            assert 0 <= axis.source(start)[0].start < axis.source(start)[0].stop <= size
        np.testing.assert_allclose(total, 1, atol=1e-5)


def test_tiles_that_disagree_fade_into_each_other():
    class OneAnswerPerTile(Brightest):
        def coarse_logits(self, images):
            return 10 * images.mean(dim=(2, 3), keepdim=True).expand_as(images)

    ramp = np.zeros((32, 512, 3), np.uint8)
    ramp[..., 0] = np.arange(512) // 8

    def largest_step(overlap):
        return np.abs(np.diff(OneAnswerPerTile().predict(ramp, tile=128, overlap=overlap).probabilities)).max()

    assert largest_step(32) < largest_step(0) / 20


@pytest.mark.parametrize("size", [(9, 17), (1, 1), (257, 33)])
def test_odd_sizes(size):
    image, labels = patches(*size)
    assert np.array_equal(Brightest().predict(image).labels, labels)
    assert Brightest(stride=8).predict(image).labels.shape == size


def test_no_data_comes_out_as_no_data_with_no_halo():
    image = np.full((200, 200, 3), [0.7, 0.4, 0.2], np.float32)
    hole = np.add(*np.indices((200, 200))) < 170  # covers whole tiles too
    image[hole] = np.nan
    found = Brightest(stride=4, blur=15).predict(image, tile=64, value_range=(0, 1))
    assert np.array_equal(found.labels, 255 * hole)
    assert np.isnan(found.probabilities[:, hole]).all()
    assert np.ptp(found.probabilities[:, ~hole], axis=1).max() < 1e-4


class Recording(Brightest):
    seen = []  # noqa: RUF012 (shared with the predictor's copy)

    def coarse_logits(self, images):
        self.seen.append(tuple(images.shape[-2:]))
        return super().coarse_logits(images)


@pytest.mark.parametrize(("trained", "seen"), [(0.3, (96, 120)), (0.15, (192, 240)), (0.9, (32, 40))])
def test_scenes_are_resampled_for_the_network_and_mapped_on_their_own_grid(tmp_path, trained, seen):
    image, labels = patches(96, 120, side=24)
    found = Recording(resolution=trained).predict(write_raster(tmp_path / "a.tif", image, **UTM))
    assert Recording.seen[-1] == seen
    assert (found.labels == labels).mean() > 0.995


@pytest.mark.parametrize("resolution", [0.6, 0.2, 0.11])
def test_resampled_tiles_line_up(resolution):
    image, model = patches(300, 333)[0], Brightest(stride=2, resolution=0.3)
    tiled, whole = (model.predict(image, resolution=resolution, tile=tile).probabilities for tile in (64, 1024))
    np.testing.assert_allclose(tiled, whole, atol=2e-3)


@pytest.mark.filterwarnings("error::zoo.ZooWarning")
@pytest.mark.parametrize(("size", "seen_at"), [(0.05, 0.3), (0.27, 0.27), (0.35, 0.35), (0.6, 0.4), (2, 0.5)])
def test_a_model_with_a_range_sees_imagery_at_its_nearer_end_and_at_most_four_times_enlarged(size, seen_at):
    info = Brightest(resolution=0.3, resolution_range=(0.3, 0.4)).info
    assert choose_zoom((size, size), info, "a.tif") == pytest.approx((size / seen_at,) * 2)
    assert info.replace(resolution=2).pixel_sizes == (2, 2)


def test_a_resolution_out_of_range_is_left_as_it_is_if_the_user_insists():
    with pytest.warns(ZooWarning, match="has 300 m pixels.*up to 1.2 m"):
        Recording(resolution=0.3).predict(patches()[0], resolution=300, any_resolution=True)
    assert Recording.seen[-1] == (64, 64)


def test_tta_makes_the_map_turn_with_the_image():
    class Lopsided(Brightest):
        def coarse_logits(self, images):
            return 10 * images.roll((3, 1), (2, 3))

    image = patches(48, 64)[0]
    for tta in (True, False):
        upright, turned = (Lopsided().predict(view, tta=tta).probabilities for view in (image, np.rot90(image)))
        assert np.allclose(np.rot90(upright, axes=(1, 2)), turned, atol=1e-5) == tta


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tile": 64, "overlap": 64}, "Lower --overlap"),
        ({"tile": 0}, "tile"),
        ({"tiles": 64}, "Did you mean 'tile'"),
        ({"device": "abacus"}, "Try cpu"),
        ({"resolution": -1}, "resolution"),
        ({"value_range": (5, 5)}, "low, then a high"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ZooError, match=message):
        Brightest().predict(patches()[0], **options)
