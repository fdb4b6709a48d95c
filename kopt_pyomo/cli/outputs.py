"""What a command gives back: its files, written together at the end, and its report."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..io.files import Contents


@dataclass
class Outputs:
    """A command fills `arguments.outputs`, so one that raises or is interrupted writes nothing.

    Only `kopt compare`, which can run for hours, also saves its table as that grows.
    """

    report: str = ""
    #: What standard error is told after the report.
    remarks: list[str] = field(default_factory=list)
    files: dict[Path, str | bytes] = field(default_factory=dict)
    #: Saves a result together with `files`.
    save: Callable[[Contents], list[Path]] | None = None
    #: Whether the run found nothing. Its files then only record that, and replace no others.
    failed: bool = False

    def write(self) -> None:
        from ..io.files import write_together

        if self.failed and any(path.exists() for path in self.files):
            names = ", ".join(map(str, self.files))
            self.remarks.append(f"did not write {names}: a run that fails replaces no file")
        elif written := (self.save or write_together)(self.files):
            self.remarks.append(f"wrote {', '.join(map(str, written))}")

    def show(self) -> None:
        if self.report:
            print(self.report, flush=True)
        for remark in self.remarks:
            print(f"kopt: {remark}", file=sys.stderr)


def path_of(name: str) -> Path:
    return Path(os.path.expanduser(name))
