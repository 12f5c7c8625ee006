"""Writes the pickles beside this file. Run it with release d29bd3e on the path, from the root of the repository:

mkdir release && git archive d29bd3e plugin oracles | tar -x -C release
PYTHONPATH=release/plugin:release/oracles:tests python tests/plugin/interfaces/pickles/make.py
"""

import gzip
import pickle
from pathlib import Path

from support.pickled import CASES

if __name__ == "__main__":
    for name, case in CASES.items():
        Path(__file__).with_name(f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(case()), mtime=0))
