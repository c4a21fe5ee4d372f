"""Each folder imports only from those below it, and only through their `__init__`."""

import ast
import re
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BASE = {"cache", "errors", "limits", "terms", "threads"}
BELOW = {"kernel": BASE, "tables": BASE}
BELOW |= {"compute": BASE | {"kernel"}, "files": BASE | {"tables"}}
BELOW["arrays"] = BASE | {"kernel", "compute"}
for name in ("meters", "laws", "learning", "saving", "pricing", "sampling", "risk", "products"):
    BELOW[name] = BASE | set(BELOW)
BELOW["offers"] = BELOW["products"]
BELOW["cluster"] = BELOW["pricing"] | {"pricing"}
FOREIGN = {
    "kernel": {"pandas", "pyarrow", "pathlib", "os", "io"},
    "compute": {"pandas", "pyarrow", "pathlib", "io"},
    "tables": {"jax", "jaxtyping", "optax", "chex", "pathlib"},
    "files": {"jax", "jaxtyping", "optax", "chex"},
}


def sources(*folders):
    return [path for folder in folders for path in (ROOT / folder).rglob("*.py")]


def imports(folder):
    """Each file with each module that it imports, also inside functions."""
    for path in sources(folder):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, x.name.split(".")) for x in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, path
                inner = [x.name for x in node.names] if node.module == "jaxprice" else [None]
                yield from ((path, [*node.module.split("."), *filter(None, [x])]) for x in inner)


def test_every_folder_has_its_place():
    found = {path.stem for path in (ROOT / "jaxprice").glob("[a-z]*") if path.name != "py.typed"}
    assert found == BELOW.keys() | BASE


@pytest.mark.parametrize("folder", BELOW)
def test_imports_go_one_way_through_the_boundary(folder):
    for path, (package, *inner) in imports(f"jaxprice/{folder}"):
        assert package not in {"calibrate", "jaxprice_cli", *FOREIGN.get(folder, ())}, path
        if package == "jaxprice" and inner[:1] != [folder]:
            assert len(inner) == 1, (path, inner)
            assert inner[0] in BELOW[folder], (path, inner)


@pytest.mark.parametrize("user", ["calibrate", "jaxprice_cli"])
def test_the_calibrator_and_the_command_keep_to_the_boundaries(user):
    for path, (package, *inner) in imports(user):
        assert package != "jaxprice" or len(inner) < 2, (path, inner)
        assert package != "jaxprice_cli" or user == package, path


def check_acyclic(pairs):
    """An import ties the two files or folders at which its ends' paths part."""
    needs = defaultdict(set)
    for user, used in pairs:
        for depth in range(1, min(len(user), len(used)) + 1):
            if user[:depth] != used[:depth]:
                needs[user[:depth]].add(used[:depth])
                break
    TopologicalSorter(needs).prepare()


def test_no_folders_or_files_import_each_other_at_any_depth():
    check_acyclic(
        (path.relative_to(ROOT).with_suffix("").parts, tuple(used))
        for folder in ("jaxprice", "calibrate", "jaxprice_cli")
        for path, used in imports(folder)
    )
    with pytest.raises(CycleError):
        check_acyclic([("abx", "acy"), ("acz", "abw")])


def test_there_is_one_pool_of_threads():
    paths = sources("jaxprice", "calibrate", "jaxprice_cli")
    assert [path.name for path in paths if "ThreadPool" in path.read_text()] == ["threads.py"]


def test_xla_options_are_in_one_place():
    paths = sources("jaxprice", "calibrate", "jaxprice_cli")
    assert [path.name for path in paths if re.search(r'"xla_', path.read_text())] == ["options.py"]
