import pytest
import torch
import torch.nn.functional as F
from segmentation_models_pytorch.losses import DiceLoss

from zoo.nn.losses import SegmentationLoss, near_boundary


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
