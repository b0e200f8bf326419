"""This module has a kind of command whose help lists its options in groups."""

from typing import Any

import click

from sfd_keras.cli.several import with_flags_repeated


class GroupedCommand(click.Command):
    """This is a command whose help lists its options under headings.

    It can also have a ``MultiValueOption``.

    Args:
        *arguments: Those of ``click.Command``.
        groups: The flags under each heading, with spaces between them. A flag that the command
            lacks is skipped, and an option that no group names goes under "Other".
        tables: Further headings, each with its rows as a term and its description.
        **options: The keywords of ``click.Command``.
    """

    def __init__(
        self,
        *arguments: Any,
        groups: dict[str, str],
        tables: dict[str, dict[str, str]] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(*arguments, **options)
        self._groups = groups
        self._tables = tables or {}

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Parse the command line, and return the words that are left over.

        Args:
            ctx: Click's state of the running command, which gets the values.
            args: The words that follow the command's name.
        """
        return super().parse_args(ctx, with_flags_repeated(self, args))

    def _help_rows(self, ctx: click.Context) -> dict[str, tuple[str, str]]:
        """Return each option's row in the help, which is its usage and its text, by its flag."""
        rows = {}
        for parameter in self.get_params(ctx):
            if not isinstance(parameter, click.Option):
                continue
            row = parameter.get_help_record(ctx)
            if row:
                longest_flag = max(parameter.opts, key=len)
                rows[longest_flag] = row
        return rows

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the options' part of the help, with the tables after it.

        Args:
            ctx: Click's state of the running command.
            formatter: What collects the help's text.
        """
        # Each option goes under the first heading that names it.
        ungrouped = self._help_rows(ctx)
        sections = {}
        for heading, flags in self._groups.items():
            sections[heading] = [ungrouped.pop(flag) for flag in flags.split() if flag in ungrouped]
        sections["Other"] = list(ungrouped.values())
        for heading, table in self._tables.items():
            sections[heading] = list(table.items())

        for heading, rows in sections.items():
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows)
