"""Upload a model to the Hugging Face Hub."""

import argparse

import zoo
from zoo.utils.text import format_table


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("repo_id", metavar="REPO_ID", help="user/repo; with --all, just the user or organisation")
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("--model", metavar="M", help="a name from `zoo list`, or a run folder")
    which.add_argument("--all", action="store_true", help="every shipped model, each as nadir-zoo-NAME-TAG")
    access = parser.add_mutually_exclusive_group()
    access.add_argument("--private", action="store_true", default=True, help="refuse a public repository (the default)")
    access.add_argument("--public", action="store_false", dest="private", help="let anybody download the model")
    parser.add_argument("--dry-run", action="store_true", help="show what would go, and send nothing")


def run(args: argparse.Namespace) -> None:
    shipped = {name: f"{args.repo_id}/nadir-zoo-{name.replace(':', '-')}" for name in zoo.list_models(pretrained=True)}
    for model, repo_id in (shipped if args.all else {args.model: args.repo_id}).items():
        publication = zoo.publish(model, repo_id, private=args.private, dry_run=args.dry_run)
        print(f"{'would publish' if args.dry_run else 'published'} {model} as {publication.source}")
        print(format_table([("", name, f"{size:,} bytes") for name, size in publication.files.items()], "<<>"))
        if args.dry_run and not args.all:
            print(f"\n{publication.card}")
