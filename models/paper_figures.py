"""Redraw the eight figures of Li and Wong's paper, and write their data as CSV.

python models/paper_figures.py [--output figures] [--jobs N] [--quick] [--only 2 7]
"""

from __future__ import annotations

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from paper import accuracy, ascent, ensemble, grid_problems, two_modules
from paper.common import Settings, Study, quietly

import kopt_pyomo as kopt

FIGURES = {
    1: accuracy.cutset_flow,
    2: ascent.gradient_and_newton,
    3: grid_problems.norm_problem,
    4: ensemble.random_graphs,
    5: ensemble.eigenvectors,
    6: two_modules.coherence_and_stability,
    7: grid_problems.box_problems,
    8: two_modules.coupling_tuning,
}


def replace_file(path: Path, data: bytes) -> None:
    """Write the whole file or leave the old one."""
    draft = path.with_name(f".{path.name}.tmp")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def save(study: Study, folder: Path, number: int) -> None:
    for kind in ("png", "pdf"):
        study.figure.savefig(image := io.BytesIO(), format=kind, dpi=150)
        replace_file(folder / f"figure{number}.{kind}", image.getvalue())
    findings = pd.DataFrame(study.findings.items(), columns=["quantity", "value"])
    for name, table in {**study.tables, "findings": findings}.items():
        text = table.to_csv(index=table.index.name is not None, lineterminator="\n")
        # Without a byte-order mark, Excel reads other letters in the local code page.
        data = text.encode("ascii" if text.isascii() else "utf-8-sig")
        replace_file(folder / f"figure{number}_{name}.csv", data)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--output", type=Path, default=Path("figures"), help="the folder (default: figures)")
    add("--jobs", type=int, default=1, metavar="N", help="processes for the ensembles and sweeps")
    add("--quick", action="store_true", help="fewer samples and iterations")
    add("--only", type=int, nargs="+", choices=FIGURES, metavar="N", help="only these figures")
    arguments = parser.parse_args(argv)
    if arguments.jobs < 1:
        parser.error(f"--jobs must be at least 1, got {arguments.jobs}")
    try:
        arguments.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {arguments.output}: {error.strerror}")
    settings, status = Settings(quick=arguments.quick, jobs=arguments.jobs), 0
    for number in arguments.only or FIGURES:
        try:
            study = quietly(FIGURES[number], settings)
            save(study, arguments.output, number)
        except (kopt.KoptError, OSError) as error:
            print(f"Figure {number} was not made: {error}", file=sys.stderr)
            status = 1
            continue
        print(f"Figure {number}: {arguments.output / f'figure{number}.png'}")
        for quantity, value in study.findings.items():
            print(f"  {quantity:<52} {value:.6g}", flush=True)
    return status


if __name__ == "__main__":
    sys.exit(main())
