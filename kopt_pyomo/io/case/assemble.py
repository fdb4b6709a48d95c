"""Turn a reader's `Grid` into a `Network`, noting every adjustment."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...errors import InputError, counted, warn
from ...network import Floats, GeneratorTable, Ints, Limits, Network
from ...network.labels import Bus, Labels
from ...network.laplacian import SingularError
from ...network.size_limit import check_size
from .balancing import balance, broken_limit_notes, chosen_rule
from .generators import case_table, converter_table
from .grid import Grid, Options, Origin, Source
from .negative import algebraic_damping
from .placeholders import as_idle, limit_notes, with_real_limits
from .topology import choose_island, leaders, star_points


def assemble(grid: Grid, options: Options, source: Source) -> Network:
    """Build the balanced network of a case, without machines."""
    wiring, origin, notes = wire(grid, options)
    # With machines, all buses will be algebraic.
    if grid.choose_damping and options.machines is None and (wiring.coupling < 0).any():
        wiring = replace(wiring, damping=_damping(wiring, notes))
    stated = case_table(origin)
    if not grid.plain:
        grid = with_real_limits(origin, stated, balanced=False).grid
    rule = chosen_rule(grid, origin.node, options.balance)
    omega, output, note = balance(grid, origin.node, wiring, rule)
    notes += [*filter(None, [note]), *broken_limit_notes(grid, rule, output)]
    if grid.plain:
        return replace(wiring, omega=omega, notes=tuple(notes), source=source)
    origin = with_real_limits(replace(origin, output=output), stated, balanced=True)
    table, source = case_table(origin), replace(source, origin=origin)
    notes += limit_notes(stated, table, grid.base_mva)
    off = origin.of_idle()
    wiring = replace(wiring, idle_generators=as_idle(off, case_table(off)))
    return replace(wiring, omega=omega, notes=tuple(notes), source=source).with_generators(table)


def wire(grid: Grid, options: Options) -> tuple[Network, Origin, list[str]]:
    """Build the nodes and branches without injections.

    Returns that network, the record of where its parts came from, and the notes so far.
    """
    if len(grid.bus_ids) < 2:
        raise InputError(f"{grid.name} needs at least two nodes, got {len(grid.bus_ids)}")
    check_size(grid.name, len(grid.bus_ids) if grid.plain else int(np.count_nonzero(grid.damping)))
    check_size(grid.name, len(grid.branches.tail), "branches")
    notes = list(grid.notes)
    if idle := [counted(count, noun) for noun, count in grid.out_of_service if count]:
        notes.append(f"Out of service and left out: {', '.join(idle)}.")
    leader = leaders(grid)
    inside, note = choose_island(grid, leader, options.island)
    if note:
        notes.append(warn(note) if options.island is None else note)
    kept = np.flatnonzero(inside & (leader == np.arange(len(leader))))
    if len(kept) < 2:
        raise InputError(f"{grid.name} needs at least two nodes that a reactance in service joins")
    node = np.where(inside, np.searchsorted(kept, leader), -1)
    ids, branches = grid.bus_ids, grid.branches
    followers = np.flatnonzero(inside & (leader != np.arange(len(leader)))).tolist()
    merged = {ids[bus]: ids[leader[bus]] for bus in followers}
    tail, head = node[branches.tail], node[branches.head]
    within = (tail >= 0) & (head >= 0)
    used = np.flatnonzero(within & (tail != head))
    if merged:
        notes.append(
            f"Closed switches or zero reactances joined {counted(len(merged), 'bus')} to others."
        )
    if loops := within.sum() - len(used):
        notes.append(f"Left out {counted(loops, 'branch')} with both ends at one node.")
    coupling, departures = _couplings(grid, used, options, notes)
    damping = np.zeros(len(kept))
    np.maximum.at(damping, node[inside], grid.damping[inside])
    if not grid.plain and (stars := np.count_nonzero(damping == 0)):
        notes.append(f"Added {counted(stars, 'star point')} of transformers, with damping 0.")
    node_ids = tuple(ids[bus] for bus in kept.tolist())
    wiring = Network(
        node_ids=node_ids,
        omega=np.zeros(len(kept)),
        damping=damping,
        tail=tail[used],
        head=head[used],
        coupling=coupling,
        shift=branches.shift[used],
        base_mva=grid.base_mva,
        name=grid.name,
        edge_names=tuple(branches.names[e] for e in used.tolist()) if branches.names else (),
        merged=merged,
        labels=_labels(grid, used),
        converters=converter_table(grid, node),
        star_points=star_points(ids, grid.damping, by_name=grid.plain) & {*node_ids, *merged},
        limits=None
        if grid.plain
        else Limits.of(
            GeneratorTable(), len(kept), branches.rating[used], branches.emergency[used]
        ),
    )
    if consumers := np.count_nonzero(grid.generators.consumes & inside[grid.generators.bus]):
        notes.append(f"Took {counted(consumers, 'generator')} with negative output as load.")
    output = grid.generators.power
    origin = Origin(
        grid=grid, node=node, branch=used, coupling=coupling, output=output, departures=departures
    )
    return wiring, origin, notes


def _labels(grid: Grid, used: Ints) -> Labels:
    """The reader's labels, for every bus, and with the rows that nameless branches now have."""
    blank, fixed = Bus(), grid.fixed_demand * grid.base_mva
    buses = {bus: grid.labels.buses.get(bus, blank) for bus in grid.bus_ids}
    for row in np.flatnonzero(fixed).tolist():
        bus = grid.bus_ids[row]
        buses[bus] = buses[bus]._replace(fixed_mw=float(fixed[row]))
    circuits = grid.labels.circuits
    if not grid.branches.names:
        rows: dict[str | int, int] = {old: new for new, old in enumerate(used.tolist())}
        circuits = {rows.get(key, -1 - i): each for i, (key, each) in enumerate(circuits.items())}
    return Labels(buses, circuits)


def _couplings(
    grid: Grid, used: Ints, options: Options, notes: list[str]
) -> tuple[Floats, tuple[str, ...]]:
    branches, departures = grid.branches, []
    coupling, tap = branches.susceptance[used], branches.tap[used]
    if options.taps is None or options.taps:
        coupling = coupling / tap
    elif tapped := np.count_nonzero(tap != 1):
        departures.append("taps")
        notes.append(f"The taps of {counted(tapped, 'transformer')} were ignored: K = 1/x.")
    if options.voltages:
        ends = np.array([branches.tail[used], branches.head[used]])
        if (unknown := ends[~(grid.voltage[ends] > 0)]).size:
            raise InputError(
                f"the voltages option needs a solved AC power flow, but {grid.name} has no "
                f"voltage at bus {grid.bus_ids[unknown[0]]}"
            )
        coupling = coupling * grid.voltage[ends].prod(axis=0)
        departures.append("voltages")
        notes.append("Couplings were multiplied by the stored voltages of both ends.")
    if options.negative == "abs" and (negative := np.count_nonzero(coupling < 0)):
        coupling = np.abs(coupling)
        departures.append("negative")
        notes.append(f"Took |x| for {counted(negative, 'negative reactance')}, which moves flows.")
    return coupling, tuple(departures)


def _damping(wiring: Network, notes: list[str]) -> Floats:
    try:
        damping, modes = algebraic_damping(
            wiring.tail, wiring.head, wiring.coupling, wiring.damping
        )
    except SingularError as error:
        raise InputError(f"{wiring.name} has no unique flow: its reactances cancel") from error
    changed = np.count_nonzero(damping != wiring.damping)
    notes.append(
        f"Kept {counted(np.count_nonzero(wiring.coupling < 0), 'negative reactance')}, and made "
        f"{counted(changed, 'node')} at or near them algebraic (damping 0)."
    )
    if modes:
        notes.append(
            warn(
                f"The negative reactances leave {counted(modes, 'negative mode')}, so the grid is "
                "unstable in this model. Setting the negative option to 'abs' takes |x| instead."
            )
        )
    return damping
