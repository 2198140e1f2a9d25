"""The public functions. Each imports what it needs when it is called, so that `import zoo` takes no time."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import zoo
from zoo import registry
from zoo.hub import catalog
from zoo.hub.config import CONFIG_FILE
from zoo.utils.errors import ZooError
from zoo.utils.files import Output, PathLike, reserve_outputs, stage_file
from zoo.utils.locks import lock_outputs
from zoo.utils.settings import check_keys

if TYPE_CHECKING:
    import numpy as np
    from geopandas import GeoDataFrame
    from torch import nn

    from zoo.analysis.accuracy import Assessment
    from zoo.analysis.class_map import ClassNames
    from zoo.analysis.extractor import ExtractOptions
    from zoo.analysis.features import Features
    from zoo.analysis.object_assessment import ObjectAssessment
    from zoo.analysis.statistics import Groups
    from zoo.geo.nodata import Nodata
    from zoo.hub.publishing import Publication
    from zoo.inference.prediction import Prediction
    from zoo.tasks.base import ZooModel
    from zoo.tasks.semantic import Segmenter


def list_models(pretrained: bool = False) -> list[str]:
    """Return the names of the registered models, or with `pretrained` the `name:tag` of all shipped weights.

    Examples:
        >>> "scattnet_v2:world" in zoo.list_models(pretrained=True)
        True
    """
    return catalog.shipped_names() if pretrained else list(registry.entries())


def load(
    source: PathLike = "scattnet_v2",
    weights: str | None = catalog.DEFAULT,
    *,
    pretrained: bool = True,
    classes: Sequence[str] | None = None,
    bands: Sequence[str] | None = None,
    lr: float | None = None,
    loss: Callable[..., Any] | dict[str, Any] | None = None,
    ignore_index: int | None = None,
    pretrained_encoder: bool | PathLike | Mapping[str, Any] | None = False,
    encoder_input: Mapping[str, Any] | None = None,
    trust: str | None = None,
    **arguments: Any,
) -> zoo.Segmenter:  # LightningCLI resolves these annotations, and `zoo` imports the class when it does
    """Load a model, on the CPU and in eval mode. Only an `hf://` source is downloaded.

    Args:
        source: A model's name, `name:tag`, a tag that only one model has, the folder of a saved model or a run,
            a Lightning checkpoint (.ckpt), or `hf://user/repo@revision`. No code in a file is ever run.
        weights: The tag of shipped weights, or None for the paper's network, untrained.
        pretrained: False means `weights=None`.
        classes: New class names. If they are not the model's own, the head is reset.
        bands: New band names. Those that the model knows keep their filters.
        lr: The learning rate, for training with your own Trainer.
        loss: A module or function of B×K×H×W logits and B×H×W masks, or the keys of a recipe's `loss`.
        ignore_index: A mask value to leave out of the loss and the scores, as 255 always is.
        pretrained_encoder: With `weights=None`, fill the encoder. True downloads its ImageNet or DINOv2 weights. Else
            a state dict; a `.pth`, `.ckpt` or `.safetensors` file; a Hugging Face repository; or a model of this zoo.
        encoder_input: The `bands`, `mean` and `std` that such a checkpoint was trained with, if not the usual ones.
        trust: The import path of a network of your own, which a saved model may then use: "my_package.MyNet".
        **arguments: For the model's constructor. `num_classes` and `in_channels` act as `classes` and `bands`
            do, with made-up names.

    Examples:
        >>> model = zoo.load("world")
        >>> model(torch.rand(1, 3, 64, 64)).shape
        torch.Size([1, 8, 64, 64])
        >>> to_fine_tune = zoo.load("world_fast", classes=["pool", "other"])
    """
    from zoo.hub import loading
    from zoo.tasks import custom_network

    if not pretrained:
        weights = None
    fills_encoder = pretrained_encoder not in (None, False)
    if fills_encoder and weights is not None:
        raise ZooError(f"{source}: is trained with its own encoder. To start from another, add weights=None.")
    if trust:
        custom_network.trust(trust)
    training_options = {"lr": lr, "loss": loss, "ignore_index": ignore_index}
    arguments |= {name: value for name, value in training_options.items() if value is not None}

    model = loading.load(source, weights, classes, bands, **arguments)
    if fills_encoder:
        from zoo.hub.encoders import EncoderInput, load_encoder

        load_encoder(model, pretrained_encoder, EncoderInput.parse(encoder_input or {}, "encoder_input"))
    return model.eval()


def save(model: ZooModel, folder: PathLike, *, int8: bool = False, overwrite: bool = False) -> Path:
    """Write `model.safetensors`, `config.json` and a model card into `folder`, for `zoo.load` to open.

    Args:
        model: An instance of a registered model.
        folder: Made if need be. Other files in it are left alone.
        int8: Store the large tensors as per-channel int8, in a quarter of the space.
        overwrite: Replace those three files if they exist.

    Examples:
        >>> folder = zoo.save(zoo.load("world_fast"), "my_model")
        >>> model = zoo.load(folder)
    """
    from zoo.hub.saving import write_model

    with lock_outputs([Path(folder, CONFIG_FILE)], folder):
        return write_model(model, Path(folder), int8, overwrite)


def download(name: str, output: PathLike | None = None) -> Path:
    """Download a public dataset with git, and return its folder, which `fit` and `evaluate` read with our splits.

    It prints the size, the credit and the terms. A second call carries on a broken download, or checks a whole one.

    Args:
        name: One of those that `zoo download --help` lists, such as "tokyo".
        output: The dataset's folder, which must be new or empty. By default it is `name`.
    """
    from zoo.data.download import download_dataset

    folder = Path(output or name)
    download_dataset(name, folder)
    return folder


def fit(
    recipe: PathLike,
    data: PathLike,
    output: PathLike,
    *,
    resume: bool = False,
    overwrite: bool = False,
    seeds: Sequence[int] | None = None,
    **settings: Any,
) -> Segmenter:
    """Train a model, and return the one that did best on validation.

    Args:
        recipe: The name of a shipped recipe, such as "finetune", or the path of a YAML file.
        data: The dataset's folder.
        output: The run folder, which must be new or empty. `zoo.load` opens it afterwards.
        resume: Continue from the last checkpoint of the run in `output`, with that run's own recipe and data.
        overwrite: Replace the run in `output`, which stays whole until the new one ends.
        seeds: Train once with each, into `output/seed-N`, and write one record of their validation scores.
        **settings: Overrides of the recipe: `minutes=5`, `start_from="runs/earlier"`, `trainer={"devices": 2}`
            or `**{"data.batch_size": 4}`.

    Raises:
        KeyboardInterrupt: After Ctrl-C or SIGTERM, once the run is saved.

    Examples:
        >>> model = zoo.fit("finetune", data="my_folder", output="runs/mine", minutes=10)
        >>> prediction = model.predict("scene.tif", "map.tif")
    """
    from zoo.training.run import run_recipe

    return run_recipe(recipe, data, Path(output), seeds, resume, overwrite, settings)


def evaluate(
    model: nn.Module | PathLike,
    data: PathLike,
    dataset: PathLike | None = None,
    split: str = "test",
    *,
    captions: bool = False,
    objects: bool = False,
    **options: Any,
) -> Any:
    """Score a model on a split: on every labelled pixel or, if the model is interactive, with simulated clicks.

    Args:
        model: A model, anything that `zoo.load` takes, an ONNX file, or a folder of predicted masks. Or any
            `nn.Module` from float B×C×H×W in 0..1 to B×K×h×w logits, with the dataset's bands and classes in order.
        data: The dataset's folder.
        dataset: The name of a shipped description, or the path of one. By default the folder's `dataset.yaml`,
            or else as much of the description that the model was trained with as fits the folder.
        split: "train", "val", "test" or "all". A folder with no split, which the model did not learn from, is all test.
        captions: Score the captions of a model that writes them, and not its map. It takes `device` alone.
        objects: Score the buildings, vehicles and road lines that `extract` finds. `data` is the `world` collection.
        **options: `tile`, `overlap`, `tta`, `crf`, `device`, `batch_size`, `precision` and `runtime`, as for `predict`.
            The precision defaults to "fp32", so that a score does not depend on the machine.
            An interactive model takes `crf` and `device` alone. `ignore`, `stray`, `field`, `outside` and
            `line_width` override the description's keys.

    Returns:
        `.miou`, `.mean_f1`, `.overall_accuracy` and `.boundary_miou` in percent, `.classes` by name, and `.confusion`.
        For an interactive model, `.noc85`, `.iou_by_clicks`, `.marks_iou` and `.objects`. For captions,
        `.natural` and `.relations`. For objects, `.building_f1`, `.vehicle_f1`, `.road_completeness` and the like.

    Examples:
        >>> scores = zoo.evaluate("scattnet_v2", "ucm", "dlrsd", split="val")
        >>> miou, cars_iou = scores.miou, scores.classes["cars"].iou
    """
    from zoo.evaluation.protocols import run_evaluation

    return run_evaluation(model, data, dataset, split, captions, options, objects).scores


def export(model: ZooModel | PathLike, output: PathLike, *, overwrite: bool = False) -> list[str]:
    """Write an ONNX file, after checking that it gives PyTorch's logits at several sizes.

    Its input `images` is float32 B×C×H×W in 0..1, of any B, H and W. Its output `logits` is B×K×H×W.
    Its metadata holds the model's info.

    Args:
        model: A model, or anything that `zoo.load` takes.
        output: A file ending in .onnx.

    Returns:
        The parts of the model that the file lacks, in words.

    Examples:
        >>> zoo.export("world_fast", "world_fast.onnx")
        []
    """
    from zoo.inference import onnx
    from zoo.tasks.semantic import SemanticSegmenter

    path = Path(output)
    with reserve_outputs([Output(path, "graph", [".onnx"], overwrite)], _model_files(model)):
        onnx.require(path)
        from zoo.inference.onnx.export import export_onnx

        name = os.fspath(model) if isinstance(model, str | os.PathLike) else type(model).__name__
        module = load(model) if isinstance(model, str | os.PathLike) else model
        if not isinstance(module, SemanticSegmenter):
            raise ZooError(f"{name}: selects objects from clicks, which no graph can do alone. Export a segmenter.")
        exported = export_onnx(module, name)
        with stage_file(path) as temporary:
            temporary.write_bytes(exported.proto.SerializeToString())
    return exported.metadata.left_out


def publish(model: ZooModel | PathLike, repo_id: str, *, private: bool = True, dry_run: bool = False) -> Publication:
    """Upload a model's weights, config and card to the Hugging Face Hub. Nothing else of a run folder is uploaded.

    Args:
        model: A model, or anything that `zoo.load` takes.
        repo_id: `user/repo`, which is made if need be. The token is that of `hf auth login`, or HF_TOKEN.
        private: Make a new repository private, and refuse one that is public. False makes a new one public.
        dry_run: Only say what would be uploaded, with no network and no token.

    Returns:
        `.source` for `zoo.load`, `.files` with their sizes in bytes, and the `.card`.

    Examples:
        >>> zoo.publish("runs/mine", "me/roofs", dry_run=True).source
        'hf://me/roofs'
    """
    from zoo.hub.publishing import publish_model

    return publish_model(model, repo_id, private, dry_run)


def extract(
    class_name: str,
    image: Any,
    output: PathLike | None = None,
    *,
    model: PathLike | ZooModel = catalog.DEFAULT_MODEL,
    preview: PathLike | None = None,
    mosaic: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> Features:
    """Find each instance of one class in an image: footprints, vehicles, patches of cover, or centre lines.

    Args:
        class_name: One of the model's classes, such as `building`.
        image: A path, a URL, a rasterio dataset, a rioxarray array, or an H×W×C array. With `mosaic`, a folder or
            a list of paths. A class map or a `Prediction` is traced as it is, with no model.
        output: A `.gpkg` or `.geojson` file. With none, the features are only returned.
        model: A segmenter, or its name, run folder or ONNX file.
        preview: A picture of the features over the image.
        options: `shape`, `min_area`, `min_confidence`, `split`, and those of `predict` for reading and running.

    Examples:
        >>> buildings = zoo.extract("building", "scene.tif", "buildings.gpkg", min_area=20)
        >>> count = len(buildings)
    """
    from zoo.analysis.class_map import as_map, is_class_map
    from zoo.analysis.extractor import Extractor, FeatureOutputs, extract_from_map
    from zoo.inference.predictor import PredictOptions, Predictor
    from zoo.inference.scenes import as_image, input_files

    extract_options = _pop_extract_options(options, "extract")
    image = as_image(as_map(image), mosaic, "extract")
    predict_options = PredictOptions.parse({"resolution": getattr(image, "resolution", None)} | options, "extract")
    outputs = FeatureOutputs.parse({"polygons": output, "preview": preview, "overwrite": overwrite}, "extract")
    with reserve_outputs(outputs.files, [*input_files([image], predict_options), *_model_files(model)]):
        if is_class_map(image):
            return extract_from_map(image, class_name, extract_options, predict_options, outputs)
        opened = catalog.open_model(model) if isinstance(model, str | os.PathLike) else model
        return Extractor(Predictor(opened, predict_options), class_name, extract_options).write(image, outputs)


def find(
    image: Any,
    output: PathLike | None = None,
    *,
    examples: PathLike | Features | GeoDataFrame,
    negatives: PathLike | Features | GeoDataFrame | None = None,
    save: PathLike | None = None,
    preview: PathLike | None = None,
    mosaic: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> Features:
    """Learn classes from a few examples on an image, and find all their objects. Other arguments are `extract`'s.

    Args:
        examples: A file or a GeoDataFrame of polygons, boxes or points. Their field `class` may name several classes.
        negatives: Things that are not wanted, likewise.
        save: A folder for the model that was learned.

    Examples:
        >>> found = zoo.find("scene.tif", examples="pools.geojson")
        >>> count = len(found)
    """
    from zoo.analysis.extractor import FeatureOutputs
    from zoo.annotate.finding import Finder
    from zoo.inference.predictor import PredictOptions
    from zoo.inference.scenes import as_image, input_files

    extract_options = _pop_extract_options(options, "find")
    image = as_image(image, mosaic, "find")
    outputs = FeatureOutputs.parse({"polygons": output, "preview": preview, "overwrite": overwrite}, "find")
    finder = Finder([image], examples, negatives, PredictOptions.parse(options, "find"))
    inputs = [*input_files([image], finder.options), *finder.files]
    with reserve_outputs(outputs.files, inputs), finder.saving(save, overwrite):
        _, extractor = finder.prepare(extract_options)
        return extractor.write(image, outputs)


def stats(
    class_map: PathLike | Prediction | Features | GeoDataFrame,
    output: PathLike | None = None,
    *,
    zones: PathLike | Features | GeoDataFrame | None = None,
    group: Groups | None = None,
    layer: str | None = None,
    classes: ClassNames | None = None,
    resolution: float | None = None,
    overwrite: bool = False,
) -> list[dict[str, Any]]:
    """Measure the area and the percentage of each class, for a whole map or for each zone.

    Args:
        class_map: A raster of class values, or a `Prediction`. Or a layer, whose objects are counted: a file, a
            GeoDataFrame, or what `extract` returns.
        output: A `.csv`, `.gpkg` or `.geojson` file for the rows.
        zones: A file or a GeoDataFrame of polygons in any CRS, which may overlap. `layer` names one of a file's layers.
        group: Sums of classes to add, as in `{"impervious": ["building", "road", "paved"]}`.
        classes: Names for the map's values, from 0 up or by value, if it has none of its own.
        resolution: Metres per pixel, if the map does not say.

    Returns:
        A row for each zone: its own attributes, `<class>_m2` and `<class>_percent` (0..100 of the area with data, or
        NaN if there is none) for each class and group, `nodata_m2`, and `outside_m2` for what lies beyond the map.
        For a layer: `<class>_count`, `<class>_per_km2` and the zone's `area_m2`.

    Examples:
        >>> (row,) = zoo.stats("cover.tif")
        >>> tree_area = row["tree_m2"]
        >>> rows = zoo.stats("cover.tif", zones="district.geojson", group={"green": ["tree", "low vegetation"]})
        >>> greenest = max(rows, key=lambda row: row["green_m2"])
    """
    from zoo.analysis.statistics import zonal_stats

    columns = zonal_stats(class_map, output, zones, group or {}, layer, classes, resolution, overwrite).columns()
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def assess(
    class_map: PathLike | Prediction | Features | GeoDataFrame,
    reference: PathLike | Prediction | Features | GeoDataFrame | None = None,
    *,
    field: str | None = None,
    layer: str | None = None,
    rename: Mapping[str, str] | None = None,
    outside: str | None = None,
    strata: PathLike | Prediction | None = None,
    report: PathLike | None = None,
    sample: int | None = None,
    output: PathLike | None = None,
    seed: int = 0,
    classes: ClassNames | None = None,
    resolution: float | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Assessment | ObjectAssessment | dict[str, int]:
    """Score a map against a reference, matching classes by name. Or, with `sample`, draw points to label as one.

    Args:
        class_map: A raster of class values, or a `Prediction`. Or a layer of objects: a file, a GeoDataFrame, or what
            `extract` returns.
        reference: Polygons, points or a raster, in any CRS and in any of those forms. `field` holds a shape's class,
            and `layer` names one of several in the file.
        rename: The map's names for the reference's classes, as in `{"forest": "tree"}`. "" leaves a class out.
        outside: The class of what the polygons leave out, or of a mask's 0 and no data. A name that the map lacks,
            such as `other`, stands for all of its classes that the reference does not name.
        strata: For points from elsewhere, the map within whose classes they were drawn at random.
        report: An HTML file for a report of one page.
        sample: How many points to draw, at random within each class, into the `.gpkg`, `.geojson` or `.csv` `output`.
        classes: Names for the map's values, from 0 up or by value, if it has none of its own.
        resolution: Metres per pixel, if the map does not say.
        **options: For objects: their `image`, the `area` that both layers cover, `match` and `max_distance`.

    Returns:
        An `Assessment` with `.overall_accuracy`, `.kappa`, `.miou`, `.classes`, `.confusion` and, for a sample,
        `.estimates`. When drawing a sample, the number of points in each class. For objects, `.precision`, `.recall`,
        `.f1` and `.count_error` in percent, and the same for each of `.classes`.

    Examples:
        >>> assessment = zoo.assess("cover.tif", "survey.gpkg")
        >>> recall = assessment.classes["low vegetation"].producers_accuracy
        >>> counts = zoo.assess("cover.tif", sample=500, output="sample.gpkg")
        >>> sum(counts.values())
        500
    """
    from zoo.analysis.assessment import assess_map
    from zoo.analysis.class_map import as_map_or_layer, open_map
    from zoo.analysis.object_assessment import assess_objects
    from zoo.analysis.reference import is_layer_file
    from zoo.analysis.samples import write_sample
    from zoo.geo.sources import image_files
    from zoo.geo.vector_io import TABLE_SUFFIXES

    source = as_map_or_layer(class_map, "objects")
    truth, strata = as_map_or_layer(reference, "reference"), as_map_or_layer(strata, "strata")
    if any((outside, strata, sample, classes)) if is_layer_file(source) else options:
        raise ZooError("Only maps take outside, strata, sample or classes; only objects an image, area or match.")
    if sample is not None:
        if output is None or truth or report or seed < 0:
            raise ZooError("A sample takes an output (-o) and a seed of 0 or more, and no reference or report.")
        outputs = [Output(Path(output), "sample", TABLE_SUFFIXES, overwrite)]
        with reserve_outputs(outputs, image_files([source])), open_map(source, classes, resolution) as opened:
            return write_sample(opened, sample, seed, Path(output))
    if truth is None or output:
        raise ZooError(
            "Give a --reference to compare the map with, or else --sample N -o FILE to draw points to label."
        )

    outputs = [Output(Path(report), "report", (".html", ".htm"), overwrite)] if report else []
    inputs = image_files([source, truth, strata, options.get("image"), options.get("area")])
    shared: dict[str, Any] = {"field": field, "layer": layer, "rename": rename or {}, "resolution": resolution}
    with reserve_outputs(outputs, inputs):
        if is_layer_file(source):
            return assess_objects(source, truth, report, shared | options)
        with open_map(source, classes, resolution) as opened:
            return assess_map(opened, truth, report=report, outside=outside, strata=strata, **shared)


def masks_from_boxes(
    image: PathLike | np.ndarray,
    boxes: Any,
    labels: Any,
    *,
    model: ZooModel | PathLike = "agmsseg",
    bands: Sequence[int] | None = None,
    value_range: tuple[float, float] | None = None,
    nodata: Nodata = "auto",
) -> np.ndarray:
    """Segment the object in each box, whatever its class. Where objects overlap, that of the smaller box is on top.

    Args:
        image: A raster file, or an H×W×C (or H×W) array. It is read as for `zoo predict`.
        boxes: N×4 (x0, y0, x1, y1) in pixels, with ends exclusive; or N×4×2 (x, y) corners of rectangles at any angle.
        labels: N whole numbers from 1 up.
        model: A model, or anything that `zoo.load` takes. A click model gets each box as a prompt. With a segmenter,
            such as "boxgmm", the box paper's generator makes the masks from its features and predictions.
        bands: The numbers of the model's bands in the image, counted from 1. By default they are found by name.
        value_range: The pixel values that stand for black and white.
        nodata: The value of no data, "none", "tagged" for the file's tag alone, or "auto" to find untagged fill too.

    Returns:
        H×W labels, with 0 outside the objects: uint8, or wider if the labels need it.

    Examples:
        >>> mask = zoo.masks_from_boxes("scene.tif", boxes=[[10, 20, 50, 60], [70, 30, 110, 80]], labels=[1, 2])
        >>> first_object = mask == 1
    """
    from zoo.annotate.box_masks import mask_for_scene, parse_boxes
    from zoo.inference.scenes import open_for_model

    parsed = parse_boxes(boxes, labels)
    segmenter = load(model) if isinstance(model, str | os.PathLike) else model
    with open_for_model(image, segmenter.info, bands, value_range, nodata) as scene:
        return mask_for_scene(segmenter, scene, parsed)


def _pop_extract_options(options: dict[str, Any], caller: str) -> ExtractOptions:
    """Refuse unknown keywords, and take out those for extraction. The rest are `predict`'s."""
    from zoo.analysis.extractor import ExtractOptions
    from zoo.inference.predictor import PredictOptions

    check_keys(options, [*PredictOptions.model_fields, *ExtractOptions.model_fields], caller)
    for_extraction = {key: options.pop(key) for key in ExtractOptions.model_fields if key in options}
    return ExtractOptions.parse(for_extraction, caller)


def _model_files(model: ZooModel | PathLike) -> list[Path]:
    return catalog.model_files(model) if isinstance(model, str | os.PathLike) else []
