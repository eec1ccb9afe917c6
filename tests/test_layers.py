import ast
from graphlib import TopologicalSorter
from pathlib import Path

import bgsnmf

PACKAGE = Path(bgsnmf.__file__).parent
BASE = {"_version", "support"}
# What each part may import, beside itself and the base.
ALLOWED = {
    "audio": set(),
    "spectral": set(),
    "solvers": set(),
    "search": {"audio"},
    "bayes": {"solvers"},
    "song": {"bayes", "solvers", "spectral", "audio"},
    "tables": {"bayes", "solvers"},
    "numpyro_api": {"bayes", "tables"},
    "tasks": {"tables", "song", "bayes", "solvers", "search", "spectral", "audio"},
    "views": {"bayes", "tables", "tasks", "song", "spectral", "audio"},
    "api": {"views", "tasks", "bayes", "spectral", "audio"},
    "cli": {"tables", "bayes", "api", "views", "tasks", "audio"},
} | dict.fromkeys(BASE, frozenset())
INSIDE = {
    "bayes": {
        "model": set(),
        "kernels": {"model"},
        "reading": {"model"},
        "running": {"model", "kernels", "reading"},
    },
    "tables": {
        "inputs": set(),
        "results": {"inputs"},
        "fitting": {"inputs", "results"},
        "estimator": {"inputs", "results", "fitting"},
        "matrix": set(),
    },
}

FILES = {
    ".".join(file.relative_to(PACKAGE).with_suffix("").parts): file
    for file in PACKAGE.rglob("*.py")
    if not file.name.startswith("__")
}


def imported_modules(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{file} has a relative import"
            home = getattr(node, "module", "")
            names = [home, *(f"{home}.{each.name}".strip(".") for each in node.names)]
            yield from (name[7:] for name in names if name.startswith("bgsnmf.") and name[7:] in FILES)


def test_imports_point_one_way():
    assert len(FILES) > 50
    graph = {name: set(imported_modules(file)) for name, file in FILES.items()}
    for name, imports in graph.items():
        part = name.split(".")[0]
        assert {each.split(".")[0] for each in imports} <= ALLOWED[part] | BASE | {part}, name
        if part in INSIDE:
            own = name.split(".")[1]
            beside = {each.split(".")[1] for each in imports if each.startswith(f"{part}.")}
            assert beside <= INSIDE[part][own] | {own}, name
    TopologicalSorter(graph).prepare()  # raises on a cycle between modules
