"""The rules of the layout that import-linter cannot state."""

import ast
from collections import Counter

import lightning_drmad
from lightning_drmad.kinds.kind import Hyperparameter
from tests.support.docs import ROOT
from tests.support.processes import python

SOURCE = [path for folder in ("lightning_drmad", "recipes") for path in (ROOT / folder).rglob("*.py")]
PUBLIC = {name: getattr(lightning_drmad, name) for name in lightning_drmad.__all__}


def test_no_two_files_have_the_same_name():
    counts = Counter(path.name for path in SOURCE if path.name != "__init__.py")
    assert [name for name, count in counts.items() if count > 1] == []


def test_no_code_outside_their_folder_names_a_kind():
    kinds = {name for name, each in PUBLIC.items() if isinstance(each, type) and issubclass(each, Hyperparameter)}
    assert len(kinds) >= 7
    outside = [path for path in SOURCE if path.parent.name not in ("kinds", "recipes")]
    named = [
        (path.name, node.lineno)
        for path in outside
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if (node.id if isinstance(node, ast.Name) else getattr(node, "value", None)) in kinds
    ]
    assert named == []


def test_importing_online_loads_nothing_of_replay():
    code = "import sys; from lightning_drmad import L2, Online; print([m for m in sys.modules if '.drmad.' in m])"
    assert python("-c", code).strip().endswith("[]")
