"""Simulate the run of every example again: python -m benchmarks.regenerate_data"""

from pathlib import Path

import fho

ROOT = Path(__file__).parent.parent

if __name__ == "__main__":
    for path in sorted((ROOT / "formulations").glob("*.toml")):
        print(fho.simulate(path, seed=0).save(ROOT / "data" / path.stem).relative_to(ROOT))
