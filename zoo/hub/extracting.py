"""The Python form of `zoo extract`."""

import os
from typing import TYPE_CHECKING, Any

from zoo.analysis.class_map import is_class_map
from zoo.analysis.extraction.extractor import ExtractOptions, Extractor, FeatureOutputs, trace_map
from zoo.analysis.extraction.features import Features
from zoo.hub.catalog import DEFAULT_MODEL, model_files
from zoo.hub.mapping import load_for_mapping
from zoo.inference.predictor import PredictOptions, Predictor
from zoo.inference.scenes import files_of, one_image
from zoo.utils.files import PathLike, reserved
from zoo.utils.settings import check_keys

if TYPE_CHECKING:
    from zoo.tasks.base import ZooModel


def extract(
    class_name: str,
    image: Any,
    output: PathLike | None = None,
    *,
    model: "PathLike | ZooModel" = DEFAULT_MODEL,
    preview: PathLike | None = None,
    mosaic: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> Features:
    """Find each thing of one class in an image: footprints, vehicles, patches of cover, or centre lines.

    Args:
        class_name: One of the model's classes, such as `building`.
        image: A path, a URL, or an H×W×C array. With `mosaic`, a folder or a list of paths. A class map is
            traced as it is, with no model.
        output: A `.gpkg` or `.geojson` file. With none, the features are only returned.
        model: A segmenter, or its name, run folder or ONNX file.
        preview: A picture of the features over the image.
        options: `shape`, `min_area`, `min_confidence`, `split`, and those of `predict` for reading and running.
    """
    check_keys(options, [*PredictOptions.model_fields, *ExtractOptions.model_fields], "extract")
    drawing = ExtractOptions.parse(
        {key: options.pop(key) for key in ExtractOptions.model_fields.keys() & options}, "extract"
    )
    settings, image = PredictOptions.parse(options, "extract"), one_image(image, mosaic, "extract")
    outputs = FeatureOutputs.parse({"polygons": output, "preview": preview, "overwrite": overwrite}, "extract")
    inputs = [*files_of([image], settings), *(model_files(model) if isinstance(model, str | os.PathLike) else [])]
    with reserved(outputs.files, inputs):
        if is_class_map(image):
            return trace_map(image, class_name, drawing, settings, outputs)
        opened = load_for_mapping(model, settings.runtime) if isinstance(model, str | os.PathLike) else model
        return Extractor(Predictor(opened, settings), class_name, drawing).write(image, outputs)
