"""Make an environment with the lowest versions that pyproject.toml allows, and this interpreter's torch.

python .ci/lowest.py FOLDER
"""

import re
import subprocess
import sys
import sysconfig
import tomllib
import venv
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FLOOR = re.compile(r"(?P<name>[\w.-]+)>=(?P<version>[\d.]+)")


def lowest_versions() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    pins = []
    for requirement in project["dependencies"]:
        floor = FLOOR.match(requirement)
        if floor is None:
            raise SystemExit(f"{requirement} has no lowest version in pyproject.toml; give it one with >=")
        if floor["name"] != "torch":
            pins.append(f"{floor['name']}=={floor['version']}")
    return pins


def link_torch(site_packages: Path) -> None:
    """It is by far the largest package. pip takes the links for an installation."""
    torch = metadata.distribution("torch")
    for name in {file.parts[0] for file in torch.files} - {".."}:
        (site_packages / name).symlink_to(torch.locate_file(name))


def make(folder: Path) -> None:
    venv.create(folder, clear=True, symlinks=True, with_pip=True)
    link_torch(Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)})))
    install = [folder / "bin/python", "-m", "pip", "install", "--quiet", "--no-compile"]
    test_tools = ["pytest", "pytest-xdist", "hypothesis"]
    subprocess.run([*install, *lowest_versions(), *test_tools, "--editable", ROOT], check=True)


if __name__ == "__main__":
    make(Path(sys.argv[1]).resolve())
