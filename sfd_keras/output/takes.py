"""Many takes' results as one table, or one JSON or CSV file.

A *take* is one of the recordings that ``sfd decompose --each`` analyses in turn. A *part* is a
source position that is followed from take to take, as ``comparison.py`` describes.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sfd_keras.common import files
from sfd_keras.common.text import aligned_table, printable
from sfd_keras.output import layout, origins, prose, table
from sfd_keras.output.comparison import UNLISTED, Comparison
from sfd_keras.output.reports import FORMAT_VERSION, Report, csv_rows, write_rows

#: Many takes can be saved in files with these suffixes.
SUFFIXES = (".json", ".csv")
#: The number of lines that are kept of each take's ``prose.assumptions``. If it has sources, these
#: are the lines on its units and on its assumptions.
_ASSUMPTIONS_KEPT = 2
#: The terminal shows at most this many of the different lines that were kept.
_ASSUMPTIONS_SHOWN = 3


def _table_rows(report: Report, part_numbers: list[int | None]) -> list[dict[str, str]]:
    """Return a take's rows of the table: one for each source, or one that says that it has none."""
    take = printable(report.recording[0])
    by_column = table.cells(report.result, is_weighted=True)
    rows = []
    for cells in zip(*by_column.values(), strict=True):
        # A machine's rows come by rank, so a row's source is known only by its number.
        row = dict(zip(by_column, cells, strict=True))
        part = part_numbers[int(row["source"]) - 1]
        rows.append({"take": take, "part": str(part or "")} | row)
    return rows or [{"take": take, "part": "", "source": "none"}]


@dataclass
class TakeSummaries:
    """The summaries hold what is shown of each take, and not its result with all its spectra."""

    #: The JSON form of each take that was analysed.
    documents: list[dict[str, Any]] = field(default_factory=list)
    #: The table's rows, each as its cells by their columns' headings.
    rows: list[dict[str, str]] = field(default_factory=list)
    #: The ``recording`` and the ``error`` of each take that was not analysed.
    failures: list[dict[str, str]] = field(default_factory=list)
    #: The lines on what was assumed. They are keys, so that each is kept once and in order.
    assumed: dict[str, None] = field(default_factory=dict)
    #: The lines on the recordings, the array and the calibration, kept in the same way.
    origins: dict[str, None] = field(default_factory=dict)
    #: Each part's levels through the takes.
    comparison: Comparison = field(default_factory=Comparison)

    def add(self, report: Report) -> None:
        """Add a take that was analysed.

        Args:
            report: Its result. The first of the report's files names the take.
        """
        result = report.result
        document = report.document()

        # Each source gets the number of its part, which is the same in every take.
        part_numbers = self.comparison.add(report.recording[0], result)
        for source, part in zip(document["sources"], part_numbers, strict=True):
            source["part"] = part

        self.documents.append(document)
        self.assumed |= dict.fromkeys(prose.assumptions(result, report.notes)[:_ASSUMPTIONS_KEPT])
        self.origins |= dict.fromkeys(origins.lines(result))
        self.rows += _table_rows(report, part_numbers)

    def fail(self, path: Path, reason: str) -> None:
        """Add a take that could not be analysed.

        Args:
            path: Its file.
            reason: What went wrong, for the user.
        """
        self.failures.append({"recording": str(path), "error": reason})

    @property
    def headline(self) -> str:
        """A line such as "2 of 3 takes analysed"."""
        take_count = len(self.documents) + len(self.failures)
        return f"{len(self.documents)} of {layout.counted(take_count, 'take')} analysed"

    @property
    def origin_lines(self) -> list[str]:
        """The lines on the array and the calibration, and then those on the recordings."""
        return sorted(self.origins, key=lambda line: line.startswith("Recording"))

    @property
    def failure_lines(self) -> list[str]:
        """A line for each take that failed, with its file and the reason."""
        return [f"{failure['recording']}: {failure['error']}" for failure in self.failures]

    @property
    def warnings(self) -> list[str]:
        """Each distinct warning once, prefixed with the names of the takes that gave it."""
        takes_by_warning: dict[str, list[str]] = {}
        for document in self.documents:
            for warning in document["warnings"]:
                takes_by_warning.setdefault(warning, []).append(document["recording"][0])

        lines = []
        for warning, names in takes_by_warning.items():
            is_on_every_take = len(names) == len(self.documents) and len(names) > 1
            takes = "every take" if is_on_every_take else ", ".join(names)
            lines.append(f"{takes}: {warning}")
        return lines

    def _tables(self) -> list[str]:
        """Return the table of all the sources, and that of a machine's parts take by take."""
        # The table has every column that any take has.
        header = list(dict.fromkeys(name for row in self.rows for name in row))
        body = [[row.get(name, "") for name in header] for row in self.rows]
        tables = [aligned_table(header, body)] if body else []

        if self.comparison.has_machine and len(self.documents) > 1:
            tables += layout.folded(self.comparison.cells())
            if self.comparison.has_unlisted:
                tables.append(UNLISTED)
        return tables

    def text(self, is_verbose: bool = False) -> str:
        """Return the terminal's text: the tables, the failures, the warnings and the assumptions.

        Args:
            is_verbose: Whether to add every take's notes at the end.
        """
        troubles = [f"failed: {failure}" for failure in self.failure_lines]
        troubles += [f"warning: {warning}" for warning in self.warnings]
        remarks = list(self.assumed)[:_ASSUMPTIONS_SHOWN]
        if is_verbose:
            for document in self.documents:
                take = document["recording"][0]
                remarks += [f"{take}: {note}" for note in document["notes"]]
        return layout.joined(
            [self.headline, *self._tables(), layout.paragraph(troubles), layout.paragraph(remarks)]
        )

    def document(self) -> dict[str, Any]:
        """Return the JSON form of all the takes, for programs.

        Each of its ``takes`` is what ``--json`` gives for one take, with a ``part`` in each source.
        """
        return {
            "format_version": FORMAT_VERSION,
            "takes": self.documents,
            "failed": self.failures,
            "parts": self.comparison.document(),
        }

    def save(self, path: Path) -> None:
        """Write all the takes to one file.

        Args:
            path: The file, with a suffix among ``SUFFIXES``. In CSV, a failed take has a row with
                its ``error``.
        """
        if path.suffix.lower() == ".json":
            files.write_text(path, files.to_json(self.document()))
            return
        rows = [row | {"error": ""} for document in self.documents for row in csv_rows(document)]
        rows += [failure | {"format_version": FORMAT_VERSION} for failure in self.failures]
        write_rows(path, rows)
