import ast
from pathlib import Path

import bgsnmf

PACKAGE = Path(bgsnmf.__file__).parent
BASE = {"_version", "errors", "checks", "arrays", "compiling", "parallel", "storage"}
# What each part may import, beside itself and the base.
ALLOWED = {
    "audio": set(),
    "spectral": set(),
    "solvers": set(),
    "search": {"audio"},
    "bayes": {"solvers", "spectral"},
    "tasks": {"bayes", "solvers", "search", "spectral", "audio"},
    "views": {"tasks", "spectral", "audio"},
    "api": {"views", "tasks", "bayes", "spectral", "audio"},
    "cli": {"api", "views", "tasks", "audio"},
} | dict.fromkeys(BASE, frozenset())


def imported_parts(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{file} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (
                (prefix + each.name).split(".")[1]
                for each in node.names
                if (prefix + each.name).startswith("bgsnmf.")
            )


def test_imports_point_one_way():
    files = [file for file in PACKAGE.rglob("*.py") if not file.name.startswith("__")]
    assert len(files) > 50
    for file in files:
        part = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert set(imported_parts(file)) <= ALLOWED[part] | BASE | {part}, file
