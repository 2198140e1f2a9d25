import json

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

import zoo
from tests.support import ROOT, UTM, maps_classes, patches, small_model, write_raster
from zoo.geo.gdal import open_dataset
from zoo.models.scattnet.module import SCAttNetV2

LEFT_OUT = {"crfas": ["the CRF"], "msrin": ["the caption decoder", "the grounding"]}
# Between them, these also cover a transformer and the per-pixel path.
ARGUMENTS = {"scattnet_v2": {"encoder": "test_vit", "decoder_widths": [8, 8], "pixel_width": 8}}
SEGMENTERS = list(filter(maps_classes, zoo.list_models()))
# Only the slow exporter knows SegNet's unpooling.
EXPORTED = [pytest.param(name, marks=pytest.mark.slow if name == "scattnet_v1" else ()) for name in SEGMENTERS]


@pytest.mark.parametrize("name", EXPORTED)
def test_another_runtime_gives_pytorchs_logits_at_any_size(name, tmp_path):
    model, path = small_model(name, in_channels=4, **ARGUMENTS.get(name, {})), tmp_path / "model.onnx"
    assert zoo.export(model, path) == LEFT_OUT.get(name, [])
    onnx.checker.check_model(path)
    assert str(ROOT).encode() not in path.read_bytes()
    session = onnxruntime.InferenceSession(path)
    assert [own.shape for own in session.get_outputs()] == [["batch", len(model.info.classes), "height", "width"]]
    assert json.loads(session.get_modelmeta().custom_metadata_map["nadir-zoo"])["info"]["bands"] == model.info.bands
    for shape in [(1, 4, 64, 32), (3, 4, 9, 170), (1, 4, 1, 1)]:
        images = torch.rand(shape)
        expected = (model.unary if name == "crfas" else model)(images).detach()
        np.testing.assert_allclose(session.run(None, {"images": images.numpy()})[0], expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", SEGMENTERS)
def test_the_plain_networks_compile_and_export_as_one_graph(name):
    network, images = small_model(name).network, torch.rand(1, 3, 64, 32)
    with torch.no_grad():
        for traced in (
            torch.export.export(network, (images,)).module(),
            torch.compile(network, fullgraph=True, backend="eager"),
        ):
            torch.testing.assert_close(traced(images), network(images))


@pytest.mark.slow
def test_an_operator_that_only_the_current_exporter_knows(tmp_path):
    model = small_model()
    model.network.register_forward_hook(lambda _, __, logits: torch.asinh(logits))
    zoo.export(model, tmp_path / "model.onnx")
    assert str(ROOT).encode() not in (tmp_path / "model.onnx").read_bytes()
    images = torch.rand(1, 3, 40, 70)
    (logits,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"images": images.numpy()})
    np.testing.assert_allclose(logits, model(images).detach(), atol=1e-4)


def test_an_exported_run_maps_as_the_run_does(cli, run, tmp_path):
    image = write_raster(tmp_path / "a.tif", patches(300, 333)[0], **UTM)
    assert "left out" not in cli("export", "--model", run, "-o", tmp_path / "run.onnx").out
    assert "exists" in cli("export", "--model", run, "-o", tmp_path / "run.onnx", status=1).err
    cli("predict", image, "-o", tmp_path / "map.tif", "--model", tmp_path / "run.onnx", "--precision", "fp32", "--tta")
    with open_dataset(tmp_path / "map.tif") as found:
        assert (found.read(1) == zoo.load(run).predict(image, precision="fp32", tta=True).labels).mean() > 0.9999
        assert found.tags(1)["CLASS_2"] == "blue"


def test_a_graph_that_is_right_at_the_traced_size_alone_is_not_written(tmp_path):
    class Fickle(SCAttNetV2):
        def coarse_logits(self, images):
            return images * (1 if images.shape[2] > 100 else 2)

        stride = 1

    with pytest.raises(zoo.ZooError, match="unlike PyTorch at 45×98"):
        zoo.export(Fickle(3, encoder="test_resnet", output_stride=None), tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())


def test_what_is_no_graph_of_ours(cli, tmp_path):
    image = write_raster(tmp_path / "a.tif", patches()[0])
    (tmp_path / "text.onnx").write_text("version https://git-lfs")
    onnx.save(onnx.helper.make_model(onnx.GraphProto()), tmp_path / "other.onnx")
    for name, message in [("text", "damaged"), ("other", "does not name its classes"), ("none", "no such file")]:
        words = image, "-o", tmp_path / "map.tif", "--model", tmp_path / f"{name}.onnx"
        assert message in cli("predict", *words, status=1).err
    with pytest.raises(zoo.ZooError, match="only `zoo predict` and"):
        zoo.load(tmp_path / "other.onnx")
    with pytest.raises(zoo.ZooError, match="clicks"):
        zoo.export(small_model("agmsseg"), tmp_path / "model.onnx")
