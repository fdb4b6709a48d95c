"""Large cases with detailed models, made of copies of a small one."""

import re
from pathlib import Path

import numpy as np

#: The first sections of a RAW file, which are buses, loads, shunts, generators, lines and
#: transformers, with the fields of each that hold a bus.
_BUS_FIELDS = (0,), (0,), (0,), (0, 7), (0, 1), (0, 1)
_STRIDE = 10_000
#: A machine's record up to its inertia, and the inertia.
_INERTIA = r"('GENROU'(?:\s+\S+){5}|'GENSAL'(?:\s+\S+){4}|'GENCLS'\s+\S+)\s+(\S+)"


def tiled(folder, case, copies, hub, spread=0.2, seed=0):
    """The RAW and DYR files of these copies, each of which is tied to one before it at bus `hub`.

    Each inertia changes at random by up to the share `spread`.
    """
    rng, (raw, dyr) = np.random.default_rng(seed), (Path(each).read_text() for each in case)
    lines = raw.splitlines()
    sections = re.split(r"(?m)^\s*0\s*/.*\n", "\n".join(lines[3:]))
    offsets, made = range(0, copies * _STRIDE, _STRIDE), lines[:3]
    for kind, (section, fields) in enumerate(zip(sections, _BUS_FIELDS, strict=False)):
        for offset in offsets:
            for row, line in enumerate(section.splitlines()):
                # A transformer has four lines, and only the first names its buses.
                made.append(line if kind == 5 and row % 4 else _moved(line, fields, offset))
        if kind == 4:
            ties = (
                (hub + (copy - 1) // 3 * _STRIDE, hub + copy * _STRIDE) for copy in range(1, copies)
            )
            made += [f"{tail}, {head}, 'T', 0.002, 0.02, 0" for tail, head in ties]
        made.append("0 /")

    def varied(found):
        return f"{found[1]} {float(found[2]) * (1 + spread * rng.uniform(-1, 1))}"

    records = re.findall(r"(?m)^\s*(\d+)(\s+'[^/]*/)", dyr)
    models = (f"{int(bus) + offset}{rest}\n" for offset in offsets for bus, rest in records)
    paths = Path(folder, "tiled.raw"), Path(folder, "tiled.dyr")
    paths[0].write_text("\n".join([*made, "Q\n"]))
    paths[1].write_text(re.sub(_INERTIA, varied, "".join(models)))
    return paths


def _moved(line, fields, offset):
    cells = line.split(",")
    for field in fields:
        bus = abs(int(cells[field]))
        cells[field] = str(bus and bus + offset)
    return ",".join(cells)
