"""Putting the page's content and its script into one file."""

import json
from importlib import resources
from pathlib import Path
from typing import Any

from sfd_keras.common import files

_SCRIPTS = ("drawing.js", "talkers.js", "space.js", "report.js", "page.js")


def html(content: dict[str, Any]) -> str:
    """``content`` goes in as JSON without a "<", and the scripts set its strings as text only."""
    own = resources.files(__package__)
    data = json.dumps(content, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    scripts = [f'<script type="application/json" id="content">{data}</script>']
    scripts += [f"<script>{(own / name).read_text('utf-8')}</script>" for name in _SCRIPTS]
    page = (own / "page.html").read_text("utf-8")
    return page.replace("<!--scripts-->", "\n".join(scripts))


def write(content: dict[str, Any], path: Path) -> None:
    """The page as one file."""
    files.write_text(path, html(content))
