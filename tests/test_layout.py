"""Imports run one way, the tests mirror the packages, and the public names stay."""

import ast
import graphlib
from pathlib import Path

import pytest

import volcut
import volcut.plots
import volcut_oracles

ROOT = Path(__file__).parents[1]
PACKAGES = {"oracles": "volcut_oracles", "plugin": "volcut"}
MODULES = {
    ".".join(path.relative_to(ROOT / top).with_suffix("").parts).removesuffix(".__init__"): path
    for top, package in PACKAGES.items()
    for path in (ROOT / top / package).rglob("*.py")
}
METHODS = [path.parent.name for path in sorted((ROOT / "plugin/volcut/methods").glob("*/__init__.py"))]

# From the bottom up. A part imports only from layers below its own, so parts that share one do not import each other.
ORACLE_LAYERS = [
    ["support"],
    ["graph", "linalg"],
    ["cones"],
    ["model"],
    ["external"],
    ["oracle"],
    ["structure"],
    ["forms"],
    ["presolve"],
    ["parts"],
    ["from_cvxpy", "from_pyomo"],
]
PLUGIN_LAYERS = [
    ["options", "history"],
    ["result"],
    ["verify", "masters", "parallel"],
    ["proofs", "report"],
    ["loop"],
    ["methods", "postsolve"],
    ["methods.barrier"],
    [f"methods.{name}" for name in METHODS if name != "barrier"],
    ["planning"],
    ["integers"],
    ["decomposition"],
    ["solve"],
    ["conflicts"],
    ["interfaces", "plots"],
    ["stored"],
]
LAYERS = [
    *([f"volcut_oracles.{part}" for part in layer] for layer in ORACLE_LAYERS),
    ["volcut_oracles"],
    *([f"volcut.{part}" for part in layer] for layer in PLUGIN_LAYERS),
    ["volcut"],
]
HEIGHTS = {part: height for height, layer in enumerate(LAYERS) for part in layer}
LIBRARY_USERS = {
    "cvxpy": ("volcut_oracles.from_cvxpy", "volcut.interfaces", "volcut.masters.through_cvxpy"),
    "pyomo": ("volcut_oracles.from_pyomo", "volcut.interfaces"),
    "dask": ("volcut.parallel.cluster",),
    "highspy": ("volcut.masters",),
    "matplotlib": ("volcut.plots",),
}


def imports(name):
    """All of them, also those inside functions and under `TYPE_CHECKING`."""
    for node in ast.walk(ast.parse(MODULES[name].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{name} has a relative import"
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (member if member in MODULES else node.module for member in members)


IMPORTS = {name: set(imports(name)) for name in MODULES}


def part_of(name):
    """A folder or a file at the top of a package, or one method's folder."""
    words = name.split(".")
    is_method = len(words) > 2 and words[1] == "methods" and words[2] in METHODS
    return ".".join(words[: 3 if is_method else 2])


def crossings():
    pairs = ((name, used) for name in MODULES for used in IMPORTS[name] & set(MODULES))
    return [(name, used) for name, used in pairs if part_of(name) != part_of(used)]


def test_there_is_no_circle():
    graph = {name: used & set(MODULES) for name, used in IMPORTS.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_each_part_has_a_layer():
    assert set(map(part_of, MODULES)) == set(HEIGHTS)


def test_imports_go_down():
    assert [(name, used) for name, used in crossings() if HEIGHTS[part_of(used)] >= HEIGHTS[part_of(name)]] == []


def test_no_method_imports_another():
    folders = {f"volcut.methods.{name}" for name in METHODS if name != "barrier"}
    assert folders >= {f"volcut.methods.{name}" for name in volcut.options.ALGORITHMS if name != "auto"}
    assert [pair for pair in crossings() if set(map(part_of, pair)) <= folders] == []


@pytest.mark.parametrize("library", LIBRARY_USERS)
def test_a_library_stays_in_its_folders(library):
    users = [name for name in MODULES if any(used.split(".")[0] == library for used in IMPORTS[name])]
    assert users
    assert [name for name in users if not name.startswith(LIBRARY_USERS[library])] == []


def test_the_judge_imports_no_method_master_or_search():
    used = {
        part_of(each) for name, imported in IMPORTS.items() if name.startswith("volcut.verify") for each in imported
    }
    assert {part for part in used if part.startswith("volcut.")} == {"volcut.options", "volcut.result", "volcut.verify"}


def statuses_made(source):
    """The claims that a module does more with than to compare them or to look them up."""
    tree = ast.parse(source)
    read = [each for node in ast.walk(tree) if isinstance(node, ast.Compare) for each in ast.walk(node)]
    read += [key for node in ast.walk(tree) if isinstance(node, ast.Dict) for key in node.keys]
    sets = [node.value for node in tree.body if isinstance(node, ast.Assign) and isinstance(node.value, ast.Tuple)]
    read += [member for each in sets for member in each.elts]
    claims = {f"Status.{name}" for name in ("OPTIMAL", "INFEASIBLE", "UNBOUNDED")}
    claims |= {f"Status({name!r})" for name in ("optimal", "infeasible", "unbounded")}
    named = (node for node in ast.walk(tree) if isinstance(node, ast.Attribute | ast.Call) and node not in read)
    return claims & set(map(ast.unparse, named))


def test_only_the_judge_makes_a_claim():
    assert statuses_made("ending = Ending(Status.OPTIMAL if a is Status.UNBOUNDED else b)") == {"Status.OPTIMAL"}
    sources = {name: path.read_text(encoding="utf-8") for name, path in MODULES.items()}
    assert [name for name, text in sources.items() if "Status" in text and statuses_made(text)] == [
        "volcut.verify.judge"
    ]


def test_the_top_holds_only_public_data_and_the_one_entry():
    loose = {name for name, path in MODULES.items() if name.count(".") == 1 and path.stem != "__init__"}
    assert loose == {f"volcut.{name}" for name in ("options", "result", "history", "solve", "postsolve")}


def test_the_tests_mirror_the_packages():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").glob("*/**/test_*.py")}
    mirrors = {path.parent.relative_to(ROOT) for path in MODULES.values()}
    assert folders <= {Path(mirror.parts[0], *mirror.parts[2:]) for mirror in mirrors}


def test_the_public_names():
    errors = {"ModelError", "NonconvexError", "OracleError"}
    functions = {"convex_function", "convex_set", "find_conflict", "find_matrix", "find_point", "minimize", "psd"}
    functions |= {"for_all", "sum_over"}
    assert set(volcut.__all__) == {*errors, *functions, "Result", "Round"}
    assert set(volcut_oracles.__all__) == {*errors, "Cut", "CvxpyOracle"}
    assert set(volcut.plots.__all__) == {"animate", "bounds", "compare", "gap", "kelley_model", "still", "strip"}
