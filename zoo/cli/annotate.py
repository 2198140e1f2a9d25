"""Label images by clicking on them, in a browser."""

import argparse
import contextlib
import warnings
import webbrowser
from pathlib import Path

import zoo
from zoo.cli.arguments import READ_OPTIONS, add_device, add_model, add_reading, given_options, name_pairs
from zoo.cli.select import load_interactive
from zoo.utils.errors import ZooError
from zoo.utils.names import find_class


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", metavar="IMAGE|DIR", nargs="+", help="images, or folders of them")
    parser.add_argument(
        "-o", "--output", metavar="DIR", type=Path, required=True, help="the dataset to make, or to carry on with"
    )
    parser.add_argument("--classes", metavar="A,B", default="", help="class names; the page can add more")
    parser.add_argument(
        "--from", dest="start_from", metavar="M", help="a model whose prediction you want to correct, such as world"
    )
    parser.add_argument(
        "--rename",
        metavar="OLD=NEW,…",
        type=name_pairs,
        default={},
        help="your classes for that model's, as in building=roof,water= (which leaves water unlabelled)",
    )
    parser.add_argument(
        "--port", metavar="N", type=int, default=0, help="where to serve the page (default: any free port)"
    )
    parser.add_argument("--no-browser", action="store_true", help="only print the page's address")
    add_model(parser, "agmsseg")
    add_device(parser)
    add_reading(parser)


def run(args: argparse.Namespace) -> None:
    from zoo.annotate.editor import Editor
    from zoo.annotate.project import Project
    from zoo.annotate.server import Server
    from zoo.inference.predictor import PredictOptions, Predictor

    # The readers silence this one call by call, which does not hold across the server's threads.
    warnings.filterwarnings("ignore", "Dataset has no geotransform")
    options = PredictOptions.parse(given_options(args, [*READ_OPTIONS, "device"]), "zoo annotate")
    model = load_interactive(args)
    predictor = Predictor(zoo.load(args.start_from), options) if args.start_from else None
    if args.rename and not predictor:
        raise ZooError("--rename is for the classes of a model. Give it with --from.")
    known = predictor.info.classes if predictor else []
    renamed = {known[find_class(old, known, args.start_from)]: new for old, new in args.rename.items()}
    names = [name.strip() for name in args.classes.split(",") if name.strip()]
    with Project(args.output, args.images, dict.fromkeys(names, ""), may_be_empty=bool(predictor)) as project:
        for old, new in renamed.items():
            project.add_alias(old, new)
        editor = Editor(project, model, predictor, options)
        with Server(editor, args.port) as server, contextlib.suppress(KeyboardInterrupt):
            print(f"Open {server.url}\nEach accepted object is saved at once. Stop with Ctrl-C.", flush=True)
            if not args.no_browser:
                webbrowser.open(server.url)
            server.serve_forever()
    print(f"\nTrain on it with: zoo fit finetune --data {args.output} -o runs/mine")
