import pytest
import timm
import torch

import zoo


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
