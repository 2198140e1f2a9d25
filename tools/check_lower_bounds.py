"""Install the oldest release that pyproject.toml allows of each dependency, and run the tests with those.

    python tools/check_lower_bounds.py --python python3.10 --env /tmp/oldest [PYTEST ARGUMENTS]

Give the oldest Python that we support. The environment is kept, so a second run only tests.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def oldest_releases(pyproject: str) -> list[str]:
    """A pin at the lower bound of each requirement of the package and of its extra `fast`."""
    lists = re.findall(r"^(?:dependencies|fast) = \[(.*?)\]$", pyproject, re.MULTILINE | re.DOTALL)
    return sorted({f"{name}=={low}" for name, low in re.findall(r'"([\w-]+)>=([\d.]+)', " ".join(lists))})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--env", type=Path, required=True)
    args, pytest_arguments = parser.parse_known_args()
    python = args.env / "bin" / "python"
    if not python.exists():
        subprocess.run([args.python, "-m", "venv", args.env], check=True)
    pins = oldest_releases((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    subprocess.run([python, "-m", "pip", "install", "--no-compile", "--editable", f"{ROOT}[dev]", *pins], check=True)
    sys.exit(subprocess.run([python, "-m", "pytest", *pytest_arguments], cwd=ROOT).returncode)


if __name__ == "__main__":
    main()
