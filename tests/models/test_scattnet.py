import pytest
import torch

import zoo
from tests.support import small_model
from zoo.models.scattnet.module import SCAttNetV1, SCAttNetV2


def count_parameters(module):
    return sum(parameter.numel() for parameter in module.parameters())


def test_v2_defaults_to_resnet50_at_stride_8():
    with torch.device("meta"):
        model = SCAttNetV2()
    assert (model.stride, model.feature_info.channels[-1]) == (8, 2048)
    assert count_parameters(model.network.encoder) == 23_508_032  # ResNet-50 without its classifier


def test_v1_defaults_to_segnet():
    with torch.device("meta"):
        model = SCAttNetV1()
    convolutions = [m for m in model.network.encoder.modules() if isinstance(m, torch.nn.Conv2d)]
    assert [conv.out_channels for conv in convolutions] == [64] * 2 + [128] * 2 + [256] * 3 + [512] * 6
    assert count_parameters(model) == pytest.approx(29.45e6, rel=0.005)


@pytest.mark.parametrize(("name", "channels"), [("scattnet_v1", 8), ("scattnet_v2", 16)])
def test_each_attention_can_be_switched_off(name, channels):
    whole = count_parameters(small_model(name))
    assert whole - count_parameters(small_model(name, channel_attention=False)) == channels**2 // 4
    assert whole - count_parameters(small_model(name, spatial_attention=False)) == 98


@pytest.mark.parametrize(
    "encoder",
    ["test_efficientnet", "test_convnext", "test_vit", "mobilenetv3_small_050", "tiny_vit_5m_224"],
)
def test_v2_takes_other_timm_families(encoder):
    model = zoo.load("scattnet_v2", weights=None, encoder=encoder, decoder_widths=[8, 8], in_channels=4)
    assert model(torch.rand(1, 4, 50, 70)).shape == (1, 6, 50, 70)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("scattnet_v2", {"encoder": "resnet18x"}, "Did you mean 'resnet18"),
        ("scattnet_v2", {"encoder": "hf-hub:someone/model"}, "no encoder named"),
        ("scattnet_v2", {"decoder_widths": [8] * 9}, "at most that many"),
        ("scattnet_v2", {"num_class": 2}, "Did you mean 'num_classes'"),
        ("scattnet_v2", {"num_classes": 256}, "from 1 to 255"),
        ("scattnet_v1", {"encoder": "test_vit"}, "cannot unpool"),
        ("smp", {"architecture": "unett"}, "Did you mean 'unet'"),
    ],
)
def test_bad_arguments(name, arguments, message):
    with pytest.raises(zoo.ZooError, match=message):
        small_model(name, **arguments)


def test_unfolded_tokens_join_trained_weights_without_changing_them_and_then_learn(tmp_path):
    model, images = small_model(encoder="test_vit", decoder_widths=[8, 8, 8]), torch.rand(2, 3, 64, 96)
    unfolding = zoo.load(zoo.save(model, tmp_path), detail_blocks=[2])
    torch.testing.assert_close(unfolding(images), model(images))

    unfolding(images).square().mean().backward()
    assert all(parameter.grad.any() for parameter in unfolding.network.encoder.unfold.parameters())


@pytest.mark.parametrize(("encoder", "blocks"), [("test_resnet", [1]), ("test_vit", [0]), ("test_vit", [99])])
def test_detail_blocks_must_be_earlier_blocks_of_a_transformer(encoder, blocks):
    with pytest.raises(zoo.ZooError, match="detail_blocks"):
        small_model(encoder=encoder, decoder_widths=[8], detail_blocks=blocks)


def test_v1_takes_a_resnet_whose_shortcuts_pool():
    model = zoo.load("scattnet_v1", weights=None, encoder="resnet10t", width=8)
    assert model(torch.rand(1, 3, 40, 70)).shape == (1, 6, 40, 70)
