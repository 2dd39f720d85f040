"""Simulate whichever examples are missing from this folder, as `hpscnn examples` does from the project's root.

The scenes are in data/synthetic/examples.py, so that an installed package can write them too.
"""

from pathlib import Path

from hpscnn.data import write_examples

if __name__ == "__main__":
    write_examples(Path(__file__).parent)
