"""Time the run reader against pandas.read_csv, which is told the format, on simulated logs.

Run: python -m benchmarks.reading [ROWS]
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from fho.runs.follow import Follower
from fho.runs.reader import read_run
from fho.runs.run import Request

REQUEST = Request({"S": "", "X": ""})
DOTTED = "%d.%m.%Y %H:%M:%S"


def seconds(work):
    began = time.process_time()
    work()
    return time.process_time() - began


def log(rows):
    values = np.random.default_rng(0).uniform(0, 50, (rows, 3)).round(4)
    return pd.DataFrame({"time": np.arange(rows) / 3600, "S": values[:, 0], "X": values[:, 1], "pH": values[:, 2]})


def compare(label, path, **known):
    ours = seconds(partial(read_run, path, REQUEST))
    theirs = seconds(partial(pd.read_csv, path, **known))
    print(f"{label:44} {ours:6.2f} s   {ours / theirs:4.1f} × pandas")


def main(rows):
    with tempfile.TemporaryDirectory() as folder:
        path, frame = Path(folder) / "log.csv", log(rows)
        frame.to_csv(path, index=False)
        compare(f"{rows:,} rows, plain", path)
        frame["time"] = pd.date_range("2024-03-01", periods=rows, freq="s")
        frame.to_csv(path, index=False, sep=";", decimal=",", date_format=DOTTED)
        compare(
            f"{rows:,} rows, stamps and decimal commas", path, sep=";", decimal=",", parse_dates=[0], date_format=DOTTED
        )

        frame[:20_000].to_csv(path, index=False)
        follower = Follower(path, REQUEST)
        changed, unchanged = seconds(follower.poll), seconds(follower.poll)
        print(f"{'a poll of 20,000 rows':44} {changed:6.2f} s   {unchanged / changed:4.2f} × that if unchanged")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
