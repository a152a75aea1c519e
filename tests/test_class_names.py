import ast
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_a_class_name_has_one_meaning():
    modules = [*ROOT.glob("bvfs/**/*.py"), *ROOT.glob("server/bvfs_server/**/*.py")]
    names = Counter(
        node.name
        for module in modules
        for node in ast.parse(module.read_bytes()).body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert names["Vault"]
    assert [name for name, count in names.items() if count > 1] == []
