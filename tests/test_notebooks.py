from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"
TINY = 'nuts = {"chains": 2, "warmup": 30, "draws": 20}\ness = 20'


@pytest.mark.parametrize("name", ["count", "continuous", "binary", "income"])
def test_a_notebook_is_committed_executed_and_runs_at_a_tiny_size(name, tmp_path):
    notebook = nbformat.read(NOTEBOOKS / f"{name}.ipynb", as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    (parameters,) = (cell for cell in code if "parameters" in cell.metadata.get("tags", []))
    parameters.source = TINY

    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [kind for cell in code for output in cell.outputs for kind in output.get("data", {})]
    assert sum(kind.startswith("image/") for kind in shown) >= 2
