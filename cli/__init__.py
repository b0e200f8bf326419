"""The ``sfd`` command. Each subcommand has a file, which parses, calls the library, and prints.

Start with ``main``, the entry point, and then ``track``, a short command that has all the parts.
The other files are shared by the commands:

- ``options`` has the options that several commands take, and ``parsing`` the types of their values.
- ``help`` lists a command's options in groups.
- ``several`` lets one option take many files, and ``own_layers`` is the option ``--import``.

Anything slow to import is imported inside the command that needs it, so that help is instant. The
manual's reference for the commands is generated from their help.
"""
