"""The example notebook, in a real kernel."""

import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from support import QUICKLY, ROOT


def test_the_notebook_goes_from_the_papers_figure_to_an_export(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    startup = tmp_path / "ipython/profile_default/startup"
    startup.mkdir(parents=True)
    (startup / "quick.py").write_text(QUICKLY)
    notebook = nbformat.read(ROOT / "examples/own_unet.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs for cell in cells)
    cells[0].source, shortened = re.subn(r"(STEPS|SCENES) = \d+", r"\1 = 5", cells[0].source)
    assert shortened == 2
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()

    # The paper's figure shows the paper's method.
    assert "paper-layers" in (tmp_path / "figures/examples.csv").read_text()
    shown = [each.data for cell in cells for each in cell.outputs if "data" in each]
    text = "\n".join(each["text/plain"] for each in shown)
    assert sum("image/png" in each for each in shown) == 1
    assert re.search(r"^paper-layers +[\d.]+ +[\d.]+ +[\d.]+$", text, re.M)
    assert re.search(r"^network:shipped +[\d.]+", text, re.M)
    assert "x (m)" in text
    unchanged, changed = map(float, re.findall(r"^(?:un)?changed +([\d.]+)$", text, re.M))
    assert unchanged > 10
    assert abs(changed - unchanged) < 3
    assert Path("my_export/sfd_500hz_2src/1/saved_model.pb").exists()
