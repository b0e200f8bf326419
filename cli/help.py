"""A command whose help lists its options in groups."""

from typing import Any

import click

from sfd_keras.cli.several import spelled_out


class Grouped(click.Command):
    """``groups`` gives each heading's flags, and ``tables`` further headings with their rows."""

    def __init__(
        self,
        *arguments: Any,
        groups: dict[str, str],
        tables: dict[str, dict[str, str]] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(*arguments, **options)
        self._groups, self._tables = groups, tables or {}

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        return super().parse_args(ctx, spelled_out(self, args))

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = {
            max(param.opts, key=len): record
            for param in self.get_params(ctx)
            if isinstance(param, click.Option) and (record := param.get_help_record(ctx))
        }
        sections = {
            heading: [records.pop(flag) for flag in flags.split() if flag in records]
            for heading, flags in self._groups.items()
        }
        sections["Other"] = list(records.values())
        sections.update({heading: list(rows.items()) for heading, rows in self._tables.items()})
        for heading, rows in sections.items():
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows)
