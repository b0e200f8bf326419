"""The ``sfd`` command. Each file parses one command's options, calls the library and prints.

Anything slow to import is imported inside the command that needs it, so that help is instant.
"""
