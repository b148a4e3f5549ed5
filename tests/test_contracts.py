"""One package uses another's private members only as the manual's page on contracts says."""

import ast
import re
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]


def members_of(node):
    """The names that a class defines, in its body or on `self`."""
    for statement in node.body:
        yield getattr(statement, "name", None) or getattr(getattr(statement, "target", None), "id", None)
    for inner in ast.walk(node):
        if isinstance(inner, ast.Attribute) and isinstance(inner.ctx, ast.Store):
            yield inner.attr


def test_the_contracts_name_every_private_member_that_crosses_a_package():
    defined, used = defaultdict(set), defaultdict(set)
    for path in (ROOT / "jaxdemog").rglob("*.py"):
        package = path.relative_to(ROOT).parts[1]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                for name in members_of(node):
                    defined[name].add(package)
            elif isinstance(node, ast.Attribute) and re.match(r"_[a-z]", node.attr):
                used[node.attr].add(package)
    crossing = {name for name, packages in used.items() if defined[name] and packages - defined[name]}
    documented = set(re.findall(r"`(_[a-z_]+)[`(]", (ROOT / "docs/contracts.md").read_text(encoding="utf-8")))
    assert "_graph" in crossing
    assert sorted(crossing - documented) == []
    assert sorted(name for name in documented if not defined[name]) == []
