"""The `zoo` command. Each subcommand's file parses, calls and prints, and imports torch only once it runs."""

import argparse
import io
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from zoo import __version__
from zoo.cli import (
    annotate,
    assess,
    compare,
    demo,
    describe,
    download,
    evaluate,
    export,
    extract,
    find,
    fit,
    inspect,
    leaderboard,
    list_models,
    masks,
    predict,
    publish,
    select,
    stats,
)
from zoo.utils.errors import WriteError, ZooError, ZooWarning, first_line, is_out_of_memory, is_out_of_space
from zoo.utils.system import EXIT_INTERRUPTED, exit_soon_after_ctrl_c, ignore_broken_pipes

COMMANDS = {
    "demo": demo,
    "list": list_models,
    "predict": predict,
    "extract": extract,
    "find": find,
    "stats": stats,
    "assess": assess,
    "download": download,
    "inspect": inspect,
    "fit": fit,
    "evaluate": evaluate,
    "compare": compare,
    "select": select,
    "annotate": annotate,
    "masks": masks,
    "describe": describe,
    "export": export,
    "publish": publish,
    "leaderboard": leaderboard,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. `argv` defaults to the process's own arguments."""
    if argv is None:  # only then may we change how the process handles signals and pipes
        exit_soon_after_ctrl_c()
        ignore_broken_pipes()
    parser = argparse.ArgumentParser(prog="zoo", description="Segment aerial and satellite imagery.")
    parser.add_argument("--version", action="version", version=f"nadir-zoo {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, module in COMMANDS.items():
        module.configure(commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False))

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a class name must not fail a finished job in an ASCII locale
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        overrides = fit.take_overrides(words) if words[:1] == ["fit"] else {}
        args = parser.parse_args(words, argparse.Namespace(overrides=overrides))
        with _plain_messages():
            _run(args)
    except ZooError as error:
        from tqdm import tqdm

        tqdm.write(f"error: {error}", file=sys.stderr)  # on a line of its own, even if a progress bar is open
        return 1
    except KeyboardInterrupt as interruption:
        print(f"Interrupted. {interruption}".strip(), file=sys.stderr)
        return EXIT_INTERRUPTED
    return 0


def _run(args: argparse.Namespace) -> None:
    """Run a command. A lack of permission, disk space or memory becomes a plain error, wherever it happens."""
    try:
        if getattr(args, "trust", None):
            from zoo.tasks.custom_network import trust

            trust(args.trust)
        COMMANDS[args.command].run(args)
        print(end="", flush=True)  # stdout may be a file on a full disk
    except PermissionError as error:
        raise ZooError(f"{error.filename}: {error.strerror}. Check who may read and write it.") from error
    except Exception as error:
        if isinstance(error, OSError) and is_out_of_space(error):
            raise WriteError.of(error.filename or "The output", error) from error
        if is_out_of_memory(error) and not isinstance(error, ZooError):
            advice = "Close other programs, or lower --batch-size or the size of the tiles or crops."
            raise ZooError(f"Out of memory ({first_line(error):.200}). {advice}") from error
        raise


@contextmanager
def _plain_messages() -> Iterator[None]:
    """Send our log messages and all warnings to stderr, as one line each."""
    log = logging.getLogger("zoo")
    handler = logging.StreamHandler(sys.stderr)
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", ZooWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
