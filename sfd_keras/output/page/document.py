"""Putting the page's content, its script and Plotly into one file."""

import json
from importlib import resources
from pathlib import Path
from typing import Any

from sfd_keras.common import files


def write(content: dict[str, Any], path: Path) -> None:
    """``content`` goes in as JSON without a "<", and the script sets its strings as text only."""
    from plotly.offline import get_plotlyjs

    own = resources.files(__package__)
    data = json.dumps(content, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    scripts = (
        f'<script type="application/json" id="content">{data}</script>\n'
        f"<script>{get_plotlyjs()}</script>\n"
        f"<script>{(own / 'page.js').read_text('utf-8')}</script>"
    )
    files.write_text(
        path, (own / "page.html").read_text("utf-8").replace("<!--scripts-->", scripts)
    )
