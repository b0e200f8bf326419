"""Many takes' results as one table, or one JSON or CSV file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sfd_keras.common import files
from sfd_keras.common.text import columns, printable, wrapped
from sfd_keras.output import origins, table
from sfd_keras.output.comparison import UNLISTED, Comparison
from sfd_keras.output.reports import FORMAT_VERSION, Report, csv_rows, write_rows

SUFFIXES = (".json", ".csv")


@dataclass
class TakeSummaries:
    """What is kept of each take. Its result is not, since that holds the take's spectra."""

    documents: list[dict[str, Any]] = field(default_factory=list)
    cells: list[dict[str, str]] = field(default_factory=list)  #: The table's rows.
    failures: list[dict[str, str]] = field(default_factory=list)
    assumed: dict[str, None] = field(default_factory=dict)  #: Lines, each once.
    origins: dict[str, None] = field(default_factory=dict)  #: The same on where the takes are from.
    comparison: Comparison = field(default_factory=Comparison)

    def add(self, report: Report) -> None:
        """Take in one that was analysed."""
        result = report.result
        document = report.document()
        own = table.cells(result, is_weighted=True)
        parts = self.comparison.add(report.recording[0], result)
        for source, part in zip(document["sources"], parts, strict=True):
            source["part"] = part
        self.documents.append(document)
        self.assumed |= dict.fromkeys(table.assumptions(result, report.notes)[:2])
        self.origins |= dict.fromkeys(origins.lines(result))

        take = {"take": printable(report.recording[0])}
        rows = [dict(zip(own, row, strict=True)) for row in zip(*own.values(), strict=True)]
        self.cells += [
            take | {"part": str(parts[int(row["source"]) - 1] or "")} | row for row in rows
        ]
        self.cells += [] if rows else [take | {"part": "", "source": "none"}]

    def fail(self, path: Path, reason: str) -> None:
        """Take in one that was not."""
        self.failures.append({"recording": str(path), "error": reason})

    @property
    def headline(self) -> str:
        """Such as "2 of 3 takes analysed"."""
        count = len(self.documents) + len(self.failures)
        return f"{len(self.documents)} of {count} take{'s' * (count != 1)} analysed"

    @property
    def origin_lines(self) -> list[str]:
        """The lines on the array and the calibration, and then those on the recordings."""
        return sorted(self.origins, key=lambda line: line.startswith("Recording"))

    @property
    def failed(self) -> list[str]:
        """A line for each take that failed."""
        return [f"{each['recording']}: {each['error']}" for each in self.failures]

    @property
    def warnings(self) -> list[str]:
        """Each of the takes' warnings once, with the takes that it is about."""
        warned: dict[str, list[str]] = {}
        for each in self.documents:
            for warning in each["warnings"]:
                warned.setdefault(warning, []).append(each["recording"][0])
        return [
            f"{'every take' if len(names) == len(self.documents) > 1 else ', '.join(names)}: {text}"
            for text, names in warned.items()
        ]

    def text(self, is_verbose: bool = False) -> str:
        """Return the tables, the takes that failed, the warnings and the assumptions."""
        header = list(dict.fromkeys(name for row in self.cells for name in row))
        body = [[row.get(name, "") for name in header] for row in self.cells]
        tables = [columns(header, body)] if body else []
        if self.comparison.has_machine and len(self.documents) > 1:
            tables += table.folded(self.comparison.cells())
            tables += [UNLISTED] * self.comparison.has_unlisted

        troubles = [f"failed: {each}" for each in self.failed]
        troubles += [f"warning: {each}" for each in self.warnings]
        rest = list(self.assumed)[:3]
        for each in self.documents if is_verbose else ():
            rest += [f"{each['recording'][0]}: {note}" for note in each["notes"]]
        prose = ["\n".join(wrapped(printable(line)) for line in each) for each in (troubles, rest)]
        return "\n\n".join(filter(None, [self.headline, *tables, *prose])) + "\n"

    def document(self) -> dict[str, Any]:
        """Return all for programs. Each of ``takes`` is what ``--json`` gives, with its parts."""
        return {
            "format_version": FORMAT_VERSION,
            "takes": self.documents,
            "failed": self.failures,
            "parts": self.comparison.document(),
        }

    def save(self, path: Path) -> None:
        """Write the format that the suffix names. In CSV, a failed take has its ``error``."""
        if path.suffix.lower() == ".json":
            files.write_text(path, files.to_json(self.document()))
            return
        rows = [row | {"error": ""} for each in self.documents for row in csv_rows(each)]
        rows += [each | {"format_version": FORMAT_VERSION} for each in self.failures]
        write_rows(path, rows)
