import pytest
import segmentation_models_pytorch as smp
import timm
import torch

import zoo


@pytest.mark.parametrize(
    ("architecture", "encoder"),
    [
        ("unet", "resnet18"),
        ("fpn", "tu-test_resnet"),
        ("deeplabv3plus", "resnet18"),
        ("segformer", "mit_b0"),
        ("unet", "mit_b0"),
    ],
)
def test_computes_what_the_library_does(architecture, encoder):
    ours = zoo.load("smp", weights=None, architecture=architecture, encoder=encoder)
    theirs = smp.create_model(architecture, encoder, None, classes=6).eval()
    network = ours.network
    theirs.encoder, theirs.decoder, theirs.segmentation_head = network.encoder.body, network.decoder, network.head
    images = torch.rand(1, 3, 64, 96)
    torch.testing.assert_close(ours(images), theirs((images - ours.mean) / ours.std))
    assert [64 // level.shape[2] for level in network.encoder(images)] == list(ours.feature_info.strides)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_timm_encoder_takes_its_pretrained_weights_with_no_warning(monkeypatch):
    create = timm.create_model

    def without_download(name, pretrained=False, **options):
        encoder = create(name, pretrained=False, **options)
        torch.nn.init.constant_(encoder.conv1.weight, float(pretrained))
        return encoder

    monkeypatch.setattr(timm, "create_model", without_download)
    model = zoo.load("smp", weights=None, encoder="tu-resnet18")
    assert (model.pretrainable.model.conv1.weight == 0).all()
    model.load_pretrained_encoder()
    assert (model.pretrainable.model.conv1.weight == 1).all()
