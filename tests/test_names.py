"""A class's name tells a reader which class it is."""

import ast
import re
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]

# Both sides of these were public before the rule, and public names stay.
RELEASED_TWICE = {
    "Fleet": ["data/fleet.py", "gadget/files/definition.py"],
    "Stock": ["data/stock.py", "gadget/files/definition.py"],
}


def homes_of_classes():
    package = ROOT / "torchstock"
    homes = defaultdict(list)
    for path in sorted(package.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(path.relative_to(package).as_posix())
    return homes


def test_no_two_classes_share_a_name_unless_both_are_public():
    shared = {name: homes for name, homes in homes_of_classes().items() if len(homes) > 1}
    assert shared == RELEASED_TWICE

    public = (ROOT / "tests" / "public.txt").read_text(encoding="utf-8")
    for name in RELEASED_TWICE:
        assert len(re.findall(rf"^torchstock(?:\.\w+)?\.{name}\(", public, re.MULTILINE)) == 2
