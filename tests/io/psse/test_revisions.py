"""One random grid, written in every revision and in every style of the free format."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pypowsybl
import pytest
from io_support import assert_same, flows_mw, powsybl_flows_mw

from kopt_pyomo import InputError, io

REVISIONS = range(29, 37)


class Default:
    """A value that the format supplies if the field is empty."""

    def __init__(self, value):
        self.value = value


ZERO, ONE, BLANK = Default(0), Default(1), Default("' '")
OWNERS = [ONE, ONE, ZERO, ONE, ZERO, ONE, ZERO, ONE]


def records(revision, seed, conductance=2.5, **more):
    """Each section's lines as lists of fields. `more` adds lines to the sections it names."""
    random = np.random.default_rng(seed)

    def some(low, high):
        return round(random.uniform(low, high), 5)

    def since(first, *fields):
        return list(fields) if revision >= first else []

    def ratings():
        return [some(100, 300), ZERO, ZERO, *since(34, *[ZERO] * 9)]

    def winding(level, code):
        ratio, nominal = some(0.9, 1.1), level * random.choice([1, 1.05])
        value = {1: ratio, 2: ratio * level, 3: ratio * level / nominal}[code]
        control = [ZERO, ZERO, *since(35, ZERO), *map(Default, (1.1, 0.9, 1.1, 0.9, 33))]
        return [value, nominal, some(-3, 3), *ratings(), *control, ZERO, ZERO, ZERO]

    def impedance(code):
        return [some(1e4, 1e5) if code == 3 else some(0, 0.01), some(0.1, 0.15), some(80, 120)]

    levels, shunt = [220.0] * 4 + [110.0, 20.0], [conductance, some(5, 9)]
    found = {name: [] for name in ("bus", "load", "generator", "branch", "transformer")}
    for n, level in enumerate(levels, 1):
        own = [] if revision > 30 else shunt if n == 3 else [ZERO, ZERO]
        kind, state = {1: 3, 2: 2}.get(n, ONE), [some(0.98, 1.02), ZERO]
        tail = [ONE, *state] if revision > 30 else [*state, ONE]
        found["bus"].append([n, f"'B{n}'", level, kind, *own, ONE, ONE, *tail])
    for n, status in ((3, ONE), (4, 0), (5, ONE), (6, ONE)):
        drawn = [some(20, 60), some(0, 9), *[ZERO] * 4]
        found["load"].append([n, Default("'1'"), status, ONE, ONE, *drawn, ONE, *since(32, ONE)])
    for n, name, status in ((1, "'1'", ONE), (2, "'G1'", ONE), (2, "'G2'", 0)):
        machine = [some(100, 200), ZERO, some(0.2, 0.3), ZERO, ZERO, ONE, status, Default(100)]
        output = [some(30, 60), ZERO, 90, -90, ONE, ZERO, *since(35, ZERO)]
        limits = [some(200, 300), some(0, 9), *since(35, ZERO)]
        found["generator"].append([n, name, *output, *machine, *limits, *OWNERS])
    for i, j, status in ((1, 2, ONE), (2, 3, ONE), (1, 3, 0), (3, 4, ONE), (4, 1, ONE)):
        line = [some(0, 0.01), some(0.05, 0.2), some(0, 0.1), *since(34, BLANK), *ratings()]
        ends = [ZERO, some(-0.1, 0), ZERO, ZERO, status, *since(36, ZERO), *since(31, ONE)]
        found["branch"].append([i, j, Default("'1'"), *line, *ends, ZERO, *OWNERS])
    for buses in ((2, 5), (4, 5, 6), (3, 6)):
        cw, cz = (int(code) for code in random.integers(1, 4, 2))
        head = [*(*buses, ZERO)[:3], Default("'1'"), cw, cz, ONE, ZERO, ZERO, Default(2)]
        pairs = [field for _ in range(2 * len(buses) - 3) for field in impedance(cz)]
        windings = [winding(levels[bus - 1], cw) for bus in buses]
        if len(buses) == 2:
            windings[1] = windings[1][:2]
        else:
            pairs += [ONE, ZERO]
        found["transformer"] += [[*head, "'T'", ONE, *OWNERS], pairs, *windings]
    found["fixed"] = [[3, Default("'1'"), ONE, *shunt]]
    band = [ONE, ONE, ZERO, *since(35, ZERO), *since(30, Default(100)), BLANK]
    mode = [*since(35, Default("'1'")), 0, *since(32, ZERO, ONE)]
    found["switched"] = [[4, *mode, *band, some(5, 20), *since(36, BLANK), *since(35, 1), 1, 30]]
    for name, lines in more.items():
        found[name] = found.get(name, []) + lines
    order = [
        *since(34, "system"), "bus", "load", *since(31, "fixed"), *since(36, "droop"), "generator",
        *since(36, "ratings"), "branch", *since(34, "switch"), "transformer", "area", "dc", "vsc",
        *["switched"] * (revision <= 30), "correction", "multi", "sections", "zone", "transfer",
        "owner", "facts", *since(31, "switched"), *since(32, "gne"), *since(33, "induction"),
        *since(36, "types", "interface", "elements"), *since(34, "substation"),
    ]  # fmt: skip
    return {name: found.get(name, []) for name in order}


def plain(fields):
    return ",".join(str(getattr(field, "value", field)) for field in fields)


def untidy(fields, random):
    fields = ["" if isinstance(f, Default) and random.random() < 0.7 else f for f in fields]
    while len(fields) > 1 and fields[-1] == "":
        fields.pop()
    cells = [str(getattr(field, "value", field)) for field in fields]
    cells = [
        random.choice([c, c.replace("'", '"'), c.strip("'")]) if c.strip("' ") else c for c in cells
    ]
    line = cells[0]
    for before, cell in pairwise(cells):
        blanks = before and cell and not before[0].isalpha()
        line += random.choice([",", " , ", ",\t", *([" ", "\t"] if blanks else [])]) + cell
    above = random.choice(["", "", "", "\n", "// a note\n", "@! I, 'J\n", "  / 0\n"])
    return above + random.choice(["", "  "]) + line + random.choice(["", " / Ann's, 1", "  "])


def write(folder, revision, sections, style=plain):
    lines = [f"0, 100.0, {revision}, 0, 1, 60.0", "Title", ""]
    for section in sections.values():
        lines += [*map(style, section), "0"]
    (folder / "case.raw").write_text("\n".join([*lines, "Q", ""]))
    return folder / "case.raw"


def load(folder, revision, seed=0, **more):
    return io.load(write(folder, revision, records(revision, seed, **more)), balance="slack")


def assert_same_grid(first, second):
    assert_same(first, second)
    grids = first.source.origin.grid, second.source.origin.grid
    for part in (None, "branches", "generators", "loads"):
        ours, theirs = (vars(getattr(grid, part) if part else grid) for grid in grids)
        for name, values in ours.items():
            if isinstance(values, np.ndarray):
                np.testing.assert_array_equal(values, theirs[name], name)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("revision", REVISIONS)
def test_every_revision_and_style_gives_the_same_grid(tmp_path, revision, seed):
    expected, random = load(tmp_path, 33, seed), np.random.default_rng([seed, revision])
    assert_same_grid(load(tmp_path, revision, seed), expected)
    path = write(tmp_path, revision, records(revision, seed), lambda f: untidy(f, random))
    assert_same_grid(io.load(path, balance="slack"), expected)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("revision", [32, 33, 35])
def test_the_flows_are_powsybls(tmp_path, revision, seed):
    # Its DC flow leaves out the conductance of shunts.
    network = load(tmp_path, revision, seed, conductance=0)
    theirs = powsybl_flows_mw(pypowsybl.network.load(tmp_path / "case.raw"), network)
    np.testing.assert_allclose(flows_mw(network), theirs, 0, 1e-6)


@pytest.mark.parametrize("revision", [34, 35, 36])
def test_system_switches_and_embedded_generation(tmp_path, revision):
    ratings = ["'SET'"] if revision == 36 else [0] * 12
    switches = [[1, 2, "'S'", 1e-4, *ratings, 1], [3, 4, "'S'", 1e-4, *ratings, 0]]
    loads = [[5, 2, 1, 1, 1, 9, 0, 0, 0, 0, 0, 1, 1, 0, 4, 1, on] for on in (0, 1)]
    network = load(tmp_path, revision, switch=switches, load=loads)
    assert dict(network.merged) == {2: 1}
    assert network.source.origin.grid.loads.power[-2:] == pytest.approx([0.09, 0.05])
    assert network.converters.power == pytest.approx([0.04])


def test_a_bypass_joins_its_buses(tmp_path):
    network = load(tmp_path, 36, branch=[[1, 2, 2, 0, -0.01, 0, "''", *[0] * 16, 1, 1]])
    assert dict(network.merged) == {2: 1}


def test_droop_control_is_refused_only_with_machines(tmp_path):
    assert_same(load(tmp_path, 33), load(tmp_path, 36, droop=[["'D'", 1, 3]]))
    (tmp_path / "m.dyr").write_text("1 'GENCLS' 1 4 0 /\n2 'GENCLS' G1 3 0 /\n")
    with pytest.raises(InputError, match="VOLTAGE DROOP CONTROL"):
        io.load(tmp_path / "case.raw", machines=tmp_path / "m.dyr")


def corrected(folder, revision, ratio, angle, mode, points):
    """The impedance of a transformer of j0.1 that uses the table."""
    control = [*[0] * (12 if revision >= 34 else 3), mode, *[0] * (7 if revision >= 35 else 6), 4]
    unit = [[1, 2, 0, "'9'"], [0, 0.1], [ratio, 0, angle, *control], [1]]
    if revision >= 34:
        cells = [cell for at, f in [*points, (0, 0)] for cell in (at, f.real, f.imag)]
        table = [[4, *cells[:18]], cells[18:]]
    else:
        table = [[4, *(cell for point in points for cell in point), 0, 0]]
    other = [5, 0.9, 3, 0, 1.1, 3, 0, 0, 0, 0] if revision >= 34 else [5, 0.9, 3, 1.1, 3]
    network = load(folder, revision, transformer=unit, correction=[*table, other])
    branches = network.source.origin.grid.branches
    row = branches.names.index("branch 8")
    return branches.resistance[row] + 1j / branches.susceptance[row]


RATIOS = [(0.9, 0.8), (1.0, 1.0), (1.1, 1.5)]
ANGLES = [(at, 1 + abs(at) / 100) for at in range(-60, 21, 10)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("revision", [30, 33, 34, 36])
@pytest.mark.parametrize(
    ("ratio", "angle", "mode", "points", "factor"),
    [
        (1.1, 0, 1, RATIOS, 1.5),
        (0.95, 5, 0, RATIOS, 0.9),
        (1.2, 0, -1, RATIOS, 1.5),
        (1.1, -15, 3, ANGLES, 1.15),
        (1.1, 15, -3, ANGLES, 1.15),
        (1.1, 15, 0, ANGLES, 1.15),
    ],
)
def test_impedance_correction(tmp_path, revision, ratio, angle, mode, points, factor):
    assert corrected(tmp_path, revision, ratio, angle, mode, points) == pytest.approx(0.1j * factor)


def test_complex_and_bad_correction_tables(tmp_path):
    points = [(0.9, 1 + 0j), (1.1, 1.2 - 0.2j)]
    assert corrected(tmp_path, 35, 1.0, 0, 0, points) == pytest.approx(0.1j * (1.1 - 0.1j))
    with pytest.raises(InputError, match=r"line \d+: .* points in rising order"):
        corrected(tmp_path, 33, 1.0, 0, 0, RATIOS[::-1])


def test_a_table_scales_one_leg_of_a_star(tmp_path):
    sections = records(33, 0, correction=[[1, 0.5, 2, 1.5, 2]])
    sections["transformer"][7][13] = 1
    ours, before = io.load(write(tmp_path, 33, sections)), load(tmp_path, 33)
    assert before.coupling / ours.coupling == pytest.approx([1] * 7 + [2, 1])


#: The elements of buses 2 and 3, as terminal records name them.
TERMINALS = {
    2: [["'M'", "'G1'"], ["'B'", 1, "'1'"], ["'B'", 3, "'1'"], ["'2'", 5, "'1'"]],
    3: [["'L'", "'1'"], ["'F'", "'1'"], ["'B'", 2, "'1'"], ["'B'", 4, "'1'"], ["'2'", 6, "'1'"]],
    5: [["'L'", "'1'"], ["'2'", 2, "'1'"], ["'3'", 4, 6, "'1'"]],
}


def station(bus, bars, opened=(), dead=(), coupler=1):
    """Two bars, nodes 1 and 2, and a bay for each element with a switch to the bar in `bars`."""
    bays = range(3, 3 + len(bars))
    nodes = [[n, f"'N{n}'", bus, int(n not in dead), 1.0, 0.0] for n in (1, 2, *bays)]
    links = [
        (1, 2, coupler),
        *((b, n, int(n not in opened)) for b, n in zip(bars, bays, strict=True)),
    ]
    switches = [[i, j, "'1'", f"'S{j}'", 2, on, 1, 1e-4, 0, 0, 0] for i, j, on in links]
    terminals = [[bus, n, *element] for n, element in zip(bays, TERMINALS[bus], strict=True)]
    return [[bus, f"'S{bus}'", 0, 0, 0.1], *nodes, [0], *switches, [0], *terminals, [0]]


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("revision", [34, 35, 36])
@pytest.mark.parametrize("how", ["opened", "dead"])
@pytest.mark.parametrize(
    ("bus", "bay", "section", "row", "field", "value"),
    [
        (2, 3, "generator", 1, 15, 0),
        (2, 5, "branch", 1, 23, 0),
        (2, 6, "transformer", 0, 11, 0),
        (3, 3, "load", 0, 2, 0),
        (3, 4, "fixed", 0, 2, 0),
        (5, 5, "transformer", 4, 11, 2),
    ],
)
def test_an_open_bay_is_an_outage(tmp_path, revision, how, bus, bay, section, row, field, value):
    sections = records(35, 0)
    sections[section][row][field] = value
    expected = io.load(write(tmp_path, 35, sections), balance="slack")
    stations = [
        line
        for each, elements in TERMINALS.items()
        for line in station(each, [1] * len(elements), **{how: [bay] * (each == bus)})
    ]
    assert_same_grid(load(tmp_path, revision, substation=stations), expected)


def test_closed_switches_change_nothing(tmp_path):
    network = load(tmp_path, 35, substation=station(3, [1, 2, 1, 2, 2]))
    assert_same_grid(network, load(tmp_path, 35))
    assert network.notes == load(tmp_path, 35).notes


def test_an_open_coupler_splits_the_bus(tmp_path):
    network = load(tmp_path, 35, substation=station(3, [1, 2, 1, 2, 2], coupler=0))
    assert network.node_ids == (1, 2, 3, 4, 5, 6, "3 node 1", "trafo3w 1 star")
    sections = records(35, 0, bus=[[7]])
    sections["load"][0][0] = sections["branch"][1][1] = 7
    expected = io.load(write(tmp_path, 35, sections), balance="slack")
    assert_same(replace(network, node_ids=expected.node_ids), expected)


def test_a_closed_switch_between_two_buses_joins_them(tmp_path):
    lines = [[1, "'S'"], [1, "'A'", 3], [2, "'B'", 4], [0], [1, 2], [0], [0]]
    assert dict(load(tmp_path, 35, substation=lines).merged) == {4: 3}


def test_faults_in_a_substation_are_named(tmp_path):
    lines = station(3, [1] * 5, opened=[3])
    stray, whole = [[3, 3, "'L'", "'7'"], [0]], load(tmp_path, 35, substation=lines)
    assert_same(load(tmp_path, 35, substation=[*lines[:-1], *stray]), whole)
    with pytest.raises(InputError, match="bus 3: no element has the id '7'"):
        load(tmp_path, 35, substation=[*(r for r in lines[:-1] if "'L'" not in r), *stray])
    with pytest.raises(InputError, match=r"line \d+: this substation has no node 9"):
        load(tmp_path, 35, substation=[*lines[:-1], [3, 9, "'L'", "'1'"], [0]])
    path = write(tmp_path, 35, records(35, 0, substation=lines))
    path.write_text(path.read_text().rpartition("3,5,'B'")[0])
    with pytest.raises(InputError, match="cut short in its substation data"):
        io.load(path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(10))
def test_a_damaged_file_loads_or_gets_our_own_error(tmp_path, seed):
    random, revision = np.random.default_rng(seed), 34 + seed % 3
    link = [["'D'", 1, 5, 20, 400], [1, 2, 20, 5, 0, 9, 220], [3, 2, 20, 5, 0, 9, 220]]
    more = {"substation": station(3, [1, 2, 1, 2, 2], coupler=0), "dc": link}
    path = write(tmp_path, revision, records(revision, seed, **more))
    good, refused = [line.split(",") for line in path.read_text().splitlines()], 0
    for _ in range(30):
        lines = [list(cells) for cells in good]
        cells = lines[random.integers(len(lines))]
        at = random.integers(min(len(cells), 8))
        cells[at : at + random.choice([1, 1, 99])] = [random.choice(["", "0", "-1", "x", "'", "Q"])]
        path.write_text("\n".join(map(",".join, lines)))
        try:
            assert np.isfinite(flows_mw(io.load(path))).all()
        except InputError as error:
            refused += 1
            assert "case" in str(error)
    assert 0 < refused < 30
