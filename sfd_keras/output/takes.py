"""Many takes' results as one table, or one JSON or CSV file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sfd_keras.common import files
from sfd_keras.common.text import columns, printable, wrapped
from sfd_keras.output import table
from sfd_keras.output.reports import FORMAT_VERSION, Report, csv_rows, write_rows

SUFFIXES = (".json", ".csv")


@dataclass
class Takes:
    """What is kept of each take. Its result is not, since that holds the take's spectra."""

    documents: list[dict[str, Any]] = field(default_factory=list)
    cells: list[dict[str, str]] = field(default_factory=list)  #: the table's rows
    failures: list[dict[str, str]] = field(default_factory=list)
    assumed: dict[str, None] = field(default_factory=dict)  #: lines, each once

    def add(self, report: Report) -> None:
        """Take in one that was analysed."""
        result, name = report.result, printable(report.recording[0])
        self.documents.append(report.document())
        self.assumed |= dict.fromkeys(table.assumptions(result, report.notes)[:2])
        own = table.cells(result, is_weighted=True)
        rows = [dict(zip(own, row, strict=True)) for row in zip(*own.values(), strict=True)]
        self.cells += [{"take": name, **row} for row in rows or [{"source": "none"}]]

    def fail(self, path: Path, reason: str) -> None:
        """Take in one that was not."""
        self.failures.append({"recording": str(path), "error": reason})

    def text(self, is_verbose: bool = False) -> str:
        """For the terminal: the table, the takes that failed, the warnings and the assumptions."""
        header = list(dict.fromkeys(name for row in self.cells for name in row))
        body = [[row.get(name, "") for name in header] for row in self.cells]
        done, count = len(self.documents), len(self.documents) + len(self.failures)
        troubles = [f"failed: {each['recording']}: {each['error']}" for each in self.failures]
        warned: dict[str, list[str]] = {}
        for each in self.documents:
            for warning in each["warnings"]:
                warned.setdefault(warning, []).append(each["recording"][0])
        for warning, names in warned.items():
            which = "every take" if len(names) == done > 1 else ", ".join(names)
            troubles.append(f"warning: {which}: {warning}")
        rest = list(self.assumed)[:3]
        if is_verbose:
            rest += [
                f"{each['recording'][0]}: {note}"
                for each in self.documents
                for note in each["notes"]
            ]
        parts = [
            f"{done} of {count} take{'s' * (count != 1)} analysed",
            columns(header, body) if body else "",
            *("\n".join(wrapped(printable(line)) for line in lines) for lines in (troubles, rest)),
        ]
        return "\n\n".join(filter(None, parts)) + "\n"

    def document(self) -> dict[str, Any]:
        """For programs. Each of ``takes`` is what ``--json`` gives for one."""
        return {"format_version": FORMAT_VERSION, "takes": self.documents, "failed": self.failures}

    def save(self, path: Path) -> None:
        """Write the format that the suffix names. In CSV, a failed take has its ``error``."""
        if path.suffix.lower() == ".json":
            files.write_text(path, files.to_json(self.document()))
            return
        rows = [row | {"error": ""} for each in self.documents for row in csv_rows(each)]
        write_rows(
            path, rows + [each | {"format_version": FORMAT_VERSION} for each in self.failures]
        )
