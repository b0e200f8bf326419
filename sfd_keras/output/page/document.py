"""This module puts the page's content and its scripts into one HTML file."""

import json
from importlib import resources
from pathlib import Path
from typing import Any

from sfd_keras.common import files

#: The page's scripts, in the order in which they run. They share one global scope, and the last
#: one starts the drawing.
_SCRIPTS = ("drawing.js", "talkers.js", "live.js", "field.js", "space.js", "report.js", "page.js")


def html(content: dict[str, Any]) -> str:
    """Return the whole page as HTML.

    Args:
        content: What the page shows, as data that JSON can hold, without NaN. Its strings may be
            anything, since the scripts only ever set them as text.
    """
    # Without a "<", no string in the content can close its script element.
    data = json.dumps(content, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    folder = resources.files(__package__)
    scripts = [f'<script type="application/json" id="content">{data}</script>']
    scripts += [f"<script>{(folder / name).read_text('utf-8')}</script>" for name in _SCRIPTS]
    template = (folder / "page.html").read_text("utf-8")
    return template.replace("<!--scripts-->", "\n".join(scripts))


def write(content: dict[str, Any], path: Path) -> None:
    """Write the page as one file.

    Args:
        content: What the page shows, as for ``html``.
        path: The HTML file to write.
    """
    files.write_text(path, html(content))
