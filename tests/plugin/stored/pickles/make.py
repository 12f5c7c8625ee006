"""Writes the pickles that a version lacks into its folder. Run it with that version's release on the path:

mkdir release && git archive 7f3e20f plugin oracles | tar -x -C release
PYTHONPATH=release/plugin:release/oracles:tests python tests/plugin/stored/pickles/make.py 2
"""

import gzip
import pickle
import sys
from pathlib import Path

from support.pickled import CASES

if __name__ == "__main__":
    version = int(sys.argv[1])
    folder = Path(__file__).with_name(str(version))
    folder.mkdir(exist_ok=True)
    for case, since in CASES.items():
        path = folder / f"{case.__name__}.pickle.gz"
        if since <= version and not path.exists():
            path.write_bytes(gzip.compress(pickle.dumps(case()), mtime=0))
