"""What only stored models and released options still need. Build nothing new on it.

complex_family.py   ``--layers complex``, release 1's default
one_and_rest*.py    release 3's networks for a band
recipe.py           those, and release 4's wider localizer, as families
"""
