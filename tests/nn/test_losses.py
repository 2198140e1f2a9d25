import numpy as np
import pytest
import torch
import torch.nn.functional as F
from kornia.losses import focal_loss
from scipy import ndimage
from segmentation_models_pytorch.losses import DiceLoss

from zoo.nn.losses import SegmentationLoss, in_gaps, near_boundary


@pytest.fixture
def case():
    masks = torch.randint(3, (2, 8, 8)).repeat_interleave(8, 1).repeat_interleave(8, 2)
    masks[0, :40] = 255
    return 2 * torch.randn(2, 4, 16, 16), masks


def test_cross_entropy_and_dice_match_peers(case):
    logits, masks = case
    full = F.interpolate(logits, scale_factor=4, mode="bilinear")
    entropy = F.cross_entropy(full, masks, ignore_index=255)
    dice = DiceLoss("multiclass", classes=[0, 1, 2], ignore_index=255)(full, masks)  # class 3 is absent
    torch.testing.assert_close(SegmentationLoss()(logits, masks, 4), entropy)
    torch.testing.assert_close(SegmentationLoss(dice=2)(logits, masks, 4), entropy + 2 * dice)


def test_class_weights_match_torchs(case):
    logits, masks = case
    loss = SegmentationLoss(rare_weight=0.5)
    weights = loss.class_weights(torch.tensor([64, 16, 16, 4]))
    assert (weights / weights[0]).tolist() == pytest.approx([1, 2, 2, 4])
    expected = F.cross_entropy(F.interpolate(logits, scale_factor=4, mode="bilinear"), masks, weights, ignore_index=255)
    torch.testing.assert_close(loss(logits, masks, 4, weights), expected)


def test_drawn_pixels_estimate_the_whole_loss(case):
    whole, drawn = (SegmentationLoss(dice=1, edge_weight=3, pixel_share=share) for share in (1, 0.25))
    assert sum(drawn(*case, 4).item() for _ in range(50)) / 50 == pytest.approx(whole(*case, 4).item(), rel=0.005)


@pytest.mark.parametrize("share", [1, 0.5])
def test_a_batch_with_every_pixel_ignored_teaches_nothing(share):
    logits = torch.randn(2, 3, 8, 8, requires_grad=True)
    loss = SegmentationLoss(dice=1, pixel_share=share)(logits, torch.full((2, 8, 8), 255))
    loss.backward()
    assert loss == 0
    assert (logits.grad == 0).all()


def test_the_edge_of_ignored_pixels_is_no_boundary():
    row = torch.tensor([[[0, 0, 0, 1, 1, 1, 1, 255, 255]]])
    assert near_boundary(row).flatten().tolist() == [0, 1, 1, 1, 1, 0, 0, 0, 0]
    assert torch.equal(near_boundary(row.mT), near_boundary(row).mT)


# Three classes by themselves, then {0, 1} and {1, 2}.
SETS = torch.tensor([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [0, 1, 1]]).bool()


def test_the_loss_of_sets_pixel_by_pixel():
    logits, masks = torch.randn(2, 3, 4, 5), torch.randint(6, (2, 4, 5))
    masks[masks == 5] = 255
    probabilities = logits.softmax(dim=1).permute(0, 2, 3, 1)[masks != 255]
    pixels = list(zip(probabilities, masks[masks != 255].tolist(), strict=True))
    entropy = sum(-shares[SETS[value]].sum().log() for shares, value in pixels) / len(pixels)
    dice = 0
    for label in range(3):
        hits = [shares[label] for shares, value in pixels if value == label]
        misses = [shares[label] for shares, value in pixels if not SETS[value, label]]
        dice += (1 - 2 * sum(hits) / (sum(hits) + sum(misses) + len(hits))) / 3
    torch.testing.assert_close(SegmentationLoss(dice=1)(logits, masks, class_sets=SETS), entropy + dice)


def test_sets_change_nothing_where_each_label_is_one_class():
    logits, masks, weights = torch.randn(2, 3, 12, 12), torch.randint(3, (2, 12, 12)), torch.tensor([1.0, 2.0, 5.0])
    loss = SegmentationLoss(dice=1, edge_weight=2, label_smoothing=0.1, gap_weight=3)
    torch.testing.assert_close(loss(logits, masks, 1, weights, SETS, [1]), loss(logits, masks, 1, weights, None, [1]))


def test_gaps_are_what_a_closing_adds():
    masks = torch.randint(12, (1, 8, 8)).clamp(max=4).repeat_interleave(5, 1).repeat_interleave(5, 2)
    region, square = (masks[0] == 0).numpy(), np.ones((9, 9))
    closed = ndimage.binary_erosion(ndimage.binary_dilation(region, square), square, border_value=1)
    expected = closed & ~np.isin(masks[0], [0, 3])
    assert expected.any()
    assert (in_gaps(masks, 0, SETS)[0].numpy() == expected).all()


def test_the_focal_loss_matches_kornias():
    logits, masks = 2 * torch.randn(2, 4, 8, 8), torch.randint(4, (2, 8, 8))
    expected = focal_loss(logits, masks, alpha=None, gamma=2.0).sum(dim=1).mean()
    torch.testing.assert_close(SegmentationLoss(focal=2)(logits, masks), expected)
    torch.testing.assert_close(SegmentationLoss(focal=2)(logits, masks, class_sets=torch.eye(4).bool()), expected)
