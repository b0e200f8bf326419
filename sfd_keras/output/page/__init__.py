"""The interactive page: one HTML file that works offline, with its scripts inside it.

Python works out the page's *content*, which is plain data, and the scripts draw it in the browser.
Start with ``content.py``, and then read ``page.js``.

- ``content.py`` makes the content for one scene and for tracks, and ``machines.py`` that for a
  machine's report and for many takes.
- ``document.py`` puts the content and the scripts into ``page.html``, and ``server.py`` serves the
  live page.
- ``page.js`` sets the page up, and ``drawing.js`` has what all its views share.
- ``talkers.js`` draws directions and the timeline, ``live.js`` keeps them up to date for a live
  stream, ``space.js`` draws the 3-D view, ``field.js`` the field, and ``report.js`` a machine.
"""
