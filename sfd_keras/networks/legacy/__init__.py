"""What only stored models and released options still need. Build nothing new on it.

Release N is version 0.N. Start reading at ``recipe.py``, which says what each earlier family is
made of.

    complex_family.py       the networks of ``--layers complex``, release 1's default
    one_and_rest.py         release 3's networks for a band
    one_and_rest_layers.py  their fixed layers
    recipe.py               those, and release 4's wider localizer, as families
"""
