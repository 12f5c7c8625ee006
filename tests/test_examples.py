"""The example scripts and the lessons run as a user would run them. Each asserts its own answers."""

import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[1] / "examples"
SCRIPTS, LESSONS = sorted(EXAMPLES.glob("*.py")), sorted(EXAMPLES.glob("lessons/*.ipynb"))
TIMEOUT = 180
# The first that a user runs, and those that start processes. A new interpreter costs more than most solves.
APART = [EXAMPLES / "quickstart.py", EXAMPLES / "benders.py", EXAMPLES / "parquet_fit.py"]


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=[path.stem for path in paths])


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """The name of a kernel that runs this interpreter, whichever kernels the user has installed."""
    folder = tmp_path / "kernels" / "volcut-test"
    folder.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (folder / "kernel.json").write_text(json.dumps({"argv": argv, "display_name": folder.name, "language": "python"}))
    for name in ("JUPYTER_PATH", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    return folder.name


@each([path for path in SCRIPTS if path not in APART])
def test_a_script_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out and "volcut" in names  # without that import, a user would have no solver


@each(APART)
def test_a_script_runs_in_a_new_interpreter(path, tmp_path):
    env = {**os.environ, "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, path], cwd=tmp_path, env=env, capture_output=True, encoding="utf-8", timeout=TIMEOUT
    )
    assert done.returncode == 0 and done.stdout, done.stdout + done.stderr


@each(LESSONS)
def test_a_lesson_runs_and_draws_without_warnings(path, kernel, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, kernel_name=kernel, timeout=TIMEOUT).execute(cwd=str(tmp_path))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]


@each(LESSONS)
def test_a_lesson_is_stored_without_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not [cell.source for cell in notebook.cells if cell.get("outputs") or cell.get("execution_count")]


def test_the_table_lists_every_example():
    table = (EXAMPLES / "README.md").read_text(encoding="utf-8")
    assert SCRIPTS and LESSONS
    assert not [path.name for path in SCRIPTS + LESSONS if f"({path.relative_to(EXAMPLES).as_posix()})" not in table]
