"""Run the notebooks, each in a fresh kernel, and fail if a cell does. The files stay unchanged."""

import argparse
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError


def run(path: Path, output: Path | None) -> str | None:
    """What is wrong with a notebook, if anything."""
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    if any(cell.get("outputs") for cell in notebook.cells):
        return "It holds outputs: clear them before committing."
    try:
        NotebookClient(notebook, timeout=900).execute()
    except (CellExecutionError, CellTimeoutError) as error:
        return str(error)
    finally:
        if output is not None:
            output.mkdir(parents=True, exist_ok=True)
            nbformat.write(notebook, output / path.name)
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="all of them by default")
    parser.add_argument("--output", type=Path, help="a folder for copies with their pictures")
    options = parser.parse_args()
    failed = False
    for path in options.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
        began = time.monotonic()
        fault = run(path, options.output)
        print(f"{path.name} ({time.monotonic() - began:.0f} s): {fault or 'ok'}", flush=True)
        failed |= fault is not None
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
