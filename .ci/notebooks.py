"""Run the example notebooks, and fail on any error or warning. With --store, keep their new output."""

import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for path in sorted((Path(__file__).parents[1] / "examples").glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=1200, record_timing=False, store_widget_state=False).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr" and re.search("warning|divergen|rhat", output["text"], re.IGNORECASE):
                sys.exit(f"{path.name} warned:\n{output['text']}")
    if "--store" in sys.argv:
        nbformat.write(notebook, path)
    print("ran", path.name, flush=True)
