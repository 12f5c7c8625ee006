"""Imports run one way, and the public names stay."""

import ast
import graphlib
from pathlib import Path

import volcut
import volcut.plots
import volcut_oracles

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT / top).with_suffix("").parts).removesuffix(".__init__"): path
    for top, package in (("plugin", "volcut"), ("oracles", "volcut_oracles"))
    for path in (ROOT / top / package).rglob("*.py")
}


def imports(name):
    """Those that run when the module loads; not those for type annotations."""
    for node in ast.parse(MODULES[name].read_text(encoding="utf-8")).body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (member if member in MODULES else node.module for member in members)


def test_there_is_no_cycle():
    graph = {name: set(imports(name)) & set(MODULES) for name in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_the_layers():
    for name in MODULES:
        used = set(imports(name))
        roots = {module.split(".")[0] for module in used}
        if name.startswith("volcut_oracles"):
            assert "volcut" not in roots, name
            assert all(f".from_{language}" in name for language in roots & {"cvxpy", "pyomo"}), name
        if name.startswith("volcut.methods"):
            assert not any(module.startswith("volcut.driver") for module in used), name
        assert "matplotlib" not in roots or name.startswith("volcut.plots"), name


def test_the_public_names():
    errors = {"ModelError", "NonconvexError", "OracleError"}
    functions = {"convex_function", "convex_set", "find_matrix", "find_point", "minimize", "psd"}
    assert set(volcut.__all__) == {*errors, *functions, "Result", "Round"}
    assert set(volcut_oracles.__all__) == {*errors, "Cut", "CvxpyOracle"}
    assert set(volcut.plots.__all__) == {"animate", "bounds", "compare", "gap", "kelley_model", "still", "strip"}
