"""``sfd train``: from the options to a stored model, on any devices and through interruptions.

Start reading at ``campaign.py``, which orders the jobs, and ``run.py``, which trains one. What is
trained, and how, is each family's own matter: see ``networks/families.py``.
"""
