"""Every package that the source imports is declared, and does not merely come with another."""

import ast
import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def imported():
    for path in (ROOT / "pennylane_fockgrad").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module


def test_imports_are_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    for_users = [each for name in extras.keys() - {"test", "dev"} for each in extras[name]]
    declared = {re.match(r"[\w-]+", each)[0] for each in project["dependencies"] + for_users}
    modules = {name.partition(".")[0] for name in imported()} - sys.stdlib_module_names
    assert {"autograd", "llvmlite"} <= modules
    assert {"perceval-quandela" if name == "perceval" else name for name in modules} <= declared
