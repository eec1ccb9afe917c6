import dataclasses
import importlib
import itertools
import pkgutil
from pathlib import Path

import jax

import bgsnmf
from bgsnmf.support.pytrees import REGISTERED


def test_no_two_registered_classes_have_equal_structures():
    for module in pkgutil.walk_packages(bgsnmf.__path__, "bgsnmf."):
        if module.name.startswith(("bgsnmf.bayes", "bgsnmf.solvers", "bgsnmf.song", "bgsnmf.tables")):
            importlib.import_module(module.name)
    structures = []
    for kind in filter(dataclasses.is_dataclass, REGISTERED):
        instance = object.__new__(kind)
        vars(instance).update({each.name: 1.0 for each in dataclasses.fields(kind)})
        structures.append(jax.tree.structure(instance))
    assert len(structures) > 10
    assert not any(first == second for first, second in itertools.combinations(structures, 2))


def test_every_class_is_registered_in_that_way():
    files = Path(bgsnmf.__file__).parent.rglob("*.py")
    assert [file.name for file in files if "tree_util.register" in file.read_text("utf-8")] == ["pytrees.py"]
