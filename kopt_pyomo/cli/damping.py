"""`kopt damping`."""

from __future__ import annotations

import argparse

import kopt_pyomo as kopt

from ..errors import check_count, warn
from . import common, plotting, study

HELP = "List the damping ratios of the modes, with the exciters and governors of a DYR file."
_SHOWN = {
    "mode": ("Mode", "d"),
    "frequency_hz": ("Hz", ".4f"),
    "damping_ratio": ("Damping", ".2%"),
    "machine": ("Machine", ""),
    "against": ("Against", ""),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_case_arguments(parser)
    add = parser.add_argument
    add(
        "--band",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the frequencies to list, in Hz (default: 0.1 2.5)",
    )
    common.add_model_arguments(parser)
    add("--top", type=int, default=10, metavar="N", help="print N modes (default: 10)")
    study.add_output_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from ..detailed.pencil import check_loads
    from ..io import table_records
    from ..measures.damping.modes import BAND, check_band
    from ..results.damping import Damping
    from ..studies import rows

    band, top = check_band(arguments.band or BAND), check_count("--top", arguments.top)
    loads, network = check_loads(arguments.loads), common.load_network(arguments)
    found = Damping.of(network, band, loads, arguments.strict)
    substituted = found.table.attrs["substituted"]
    table = found.table.reset_index()
    document = rows.heading(network) | {
        "band_hz": list(band),
        "loads": list(loads),
        "substituted": substituted,
        "damping_ratio": found.least,
        "unstable_eigenvalues": [[value.real, value.imag] for value in found.growing.tolist()],
        "warnings": [warn(message) for message in found.warnings],
        "rows": table_records(table),
    }
    within = f"between {band[0]:g} and {band[1]:g} Hz"
    if found.least is None:
        text = rows.describe(network, f"There is no electromechanical mode {within}.")
    else:
        more = f"\nand {len(table) - top:,} more" if len(table) > top else ""
        subject = f"Least damping ratio {within}: {found.least:.2%}"
        text = rows.describe(network, subject, rows.layout(table.head(top), _SHOWN) + more)
    if len(found.growing):
        text += f"\n\nThe grid has {found.instability}."
    if substituted:
        text += "\n\nSubstituted:\n" + "\n".join(f"  {each}" for each in substituted)
    study.report(arguments, found.table, document, text)
    plotting.save_plot(arguments, lambda ax: kopt.plots.damping(found.table, ax))
    return 0
