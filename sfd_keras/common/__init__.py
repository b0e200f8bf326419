"""Small tools that every other package uses. They contain no acoustics.

Start with ``errors.py``, whose ``InputError`` is how all bad input is reported.

- ``errors.py``: that exception, and the checks on numbers and names that raise it.
- ``limits.py``: the sizes beyond which input is refused.
- ``files.py``: writing outputs, so that they appear whole or not at all.
- ``wav.py``: writing sound, a block at a time.
- ``claims.py``, ``locks.py``: keeping two runs from writing the same output.
- ``text.py``, ``progress.py``, ``muting.py``: what the user sees on the terminal.
- ``threads.py``: keeping linear algebra to one thread.
"""
