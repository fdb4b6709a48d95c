"""Judges of the detailed model: transfer functions, and ANDES with its own readers and flow."""

import functools
import re
import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
from andes_support import files

import kopt_pyomo as kopt
from kopt_pyomo.detailed.diagram import WIRES
from kopt_pyomo.detailed.plants import Plants
from kopt_pyomo.network.dynamic_models import DynamicModel

CASES = Path(__file__).parents[1] / "cases"
TWO_AREA = CASES / "two_area.raw", CASES / "two_area.dyr"
#: The records of the plant at bus 2, and an inverter to take its place.
EXCITER = "2 'SEXS'   1  0.1 10.0 20.0 0.05 0.0 5.0 /"
GOVERNOR = "2 'TGOV1'  1  0.05 0.35 1.05 0.2 2.1 7.0 0.0 /"
MACHINE = "2 'GENROU' 1  8.0 0.03 0.4 0.05 6.5   0.0 1.8 1.7 0.3 0.55 0.25 0.2 0.04 0.25 /"
NO_PLANT = [(EXCITER, ""), (GOVERNOR, ""), (MACHINE, "")]
INVERTER = """
2 'REGCA1' 1 1 0.02 10 0.9 0.4 1.22 1.2 0.8 0.4 -1.3 0.02 0.7 999 -999 0.7 /
2 'REECB1' 1 0 0 1 0 0 0.8 1.2 0 0 0 0 1.1 -1.1 0 0.05 0.6 -0.6 1.2 -1.2 0 0.1 0 40 0.02
  99 -99 1.1 0 1.3 0.02 /
"""


def plant_control(buses):
    """A REPCA1 for that inverter, with its regulated bus and the two ends of its branch."""
    return (
        f"2 'REPCA1' 1 {buses} '1 ' 1 1 1 0.02 2 1 0 0.1 0.7 0.01 0.05 0 1 -1 0 0 1 -1 0.3 0.4 "
        "0.25 0 0 1 -1 1 0 0.1 20 20 /\n"
    )


def without_speed_factor(folder):
    """ANDES's kundur with IEEEX1, whose output it does not multiply by the speed, for EXDC2."""
    raw, dyr = files("kundur")
    (folder / dyr.name).write_text(dyr.read_text().replace("EXDC2 ", "IEEEX1"))
    return raw, folder / dyr.name


def paths(case):
    return TWO_AREA if case == "two_area" else files(case) if isinstance(case, str) else case


def load(case, **options):
    raw, dyr = paths(case)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kopt.KoptWarning)
        return kopt.load(raw, machines=dyr, **options)


def edited(folder, *, raw=(), dyr=(), more=""):
    """Copies of the two-area files with these (old, new) replacements, and more DYR records."""
    made = []
    for path, changes in zip(TWO_AREA, (raw, dyr), strict=True):
        text = path.read_text()
        for old, new in changes:
            assert old in text, old
            text = text.replace(old, new)
        made.append(folder / path.name)
        made[-1].write_text(text + (more if path.suffix == ".dyr" else ""))
    return tuple(made)


def eigenvalues(table):
    ratio, swing = table["damping_ratio"].to_numpy(), 2 * np.pi * table["frequency_hz"].to_numpy()
    return swing * (1j - ratio / np.sqrt(1 - ratio**2))


#: The |V|, P and Q at which frequency responses are taken, on the plant's own base.
POINT = 1.03, 0.75, 0.2


class Ambiguous(Exception):
    """A transfer function has a lead without a lag, so its record must be refused."""


def slope(function, x, step=1e-5):
    return (function(x + step) - function(x - step)) / (2 * step)


def records(text):
    lines = (line.replace("'", "").split()[:-1] for line in text.splitlines())
    return [DynamicModel(f[1], f[0], f[2], tuple(f[3:]), "line 1") for f in lines if f]


@functools.cache
def _two_area():
    return load("two_area")


def named(constants):
    return {label: float(x) for label, x in (each.split("=") for each in constants.split())}


def check_response(name, constants, gains, outputs, beside=""):
    """Compare the gains of a model from every wire to its `outputs` with `gains(c, s)`.

    The plant at bus 2 has the `constants`. That at bus 4 is evaluated together with it, and has one
    time constant at 0 in turn, and then all of them and the rate feedback.
    """
    given = named(constants)
    times = [label for label in given if label.startswith("T")]
    rates = given.keys() & {"KF", "KDR"} | ({"KD"} if "TD" in given else set())
    for zeros in [*([each] for each in times), [*times, *rates]]:
        pair = given, given | dict.fromkeys(zeros, 0.0)
        try:
            expected = [{s: gains(SimpleNamespace(**c), s) for s in (0.7j, 9j)} for c in pair]
        except (Ambiguous, ZeroDivisionError):
            with pytest.raises(kopt.InputError, match=f"line 1: .*{name}"):
                _responses(name, pair, outputs, beside)
            continue
        for own, found in zip(expected, _responses(name, pair, outputs, beside), strict=True):
            for s, by_wire in own.items():
                by_model = found(s)
                assert by_wire.keys() <= by_model.keys()
                for wire, gain in by_model.items():
                    wanted = by_wire.get(wire, 0)
                    assert gain == pytest.approx(wanted, rel=1e-5, abs=1e-7), (zeros, wire)


def on_base(base):
    """Changes that restate the two-area case. Only its lines are on the system's base."""
    lines = TWO_AREA[0].read_text().split("BEGIN BRANCH DATA\n")[1].split("0 / END")[0]
    rows = [line.split(",") for line in lines.splitlines()]
    for row in rows:
        scaled = zip(row[3:6], (1, 1, -1), strict=True)
        row[3:6] = (str(float(x) * (base / 100) ** power) for x, power in scaled)
    return [("0, 100.00,", f"0, {base},"), (lines, "".join(",".join(row) + "\n" for row in rows))]


def check_any_base(folder, name, constants, beside=""):
    """With this model at bus 2, the modes are the same on another MVA base."""
    more = f"{beside}\n2 '{name}' 1 {re.sub(r'[^ ]+=', '', constants)} /"
    with warnings.catch_warnings(action="ignore", category=kopt.KoptWarning):
        usual, other = (
            kopt.damping_ratios(load(edited(folder, raw=on_base(base), dyr=NO_PLANT, more=more)))
            for base in (100, 7)
        )
    assert len(usual) >= 2
    assert eigenvalues(other) == pytest.approx(eigenvalues(usual), rel=1e-7)


def linearised(name, pair, beside):
    """The plants and their equations at `POINT`, with this pair of constants at buses 2 and 4."""
    network = _two_area()
    models = [each for each in network.dynamic_models if each.bus in "13" and each.is_machine]
    for bus, c in zip("24", pair, strict=True):
        text = f"{beside}\n2 {name} 1 {' '.join(map(repr, c.values()))} /"
        models += [each._replace(bus=bus) for each in records(text)]
    table = network.stored_generators
    if "REGCA1" in name + beside:
        table = replace(table, link=np.where([True, False] * 2, table.link, -1))
    plants = Plants(replace(network, dynamic_models=tuple(models), stored_generators=table))
    return plants, plants.linearise(np.outer([0, *POINT], np.ones(4)))


def _responses(name, pair, outputs, beside):
    """For each plant, a function of s. All wires but the `outputs` are cut, and become inputs."""
    plants, found = linearised(name, pair, beside)
    inner = ["rotor_angle", "speed"] if name.startswith("GEN") else ["compensation"]
    inputs = [wire for wire in WIRES if wire not in (*outputs, *inner)]

    def response(plant, s):
        cut, read = ([plants.wire(each)[plant] for each in names] for names in (inputs, outputs))
        matrix = (found.a - s * found.e).toarray()
        matrix[cut] = np.eye(len(matrix))[cut]
        own = np.flatnonzero(found.owner == plant)
        inverse = np.linalg.inv(matrix[np.ix_(own, own)])
        gains = inverse[np.ix_(np.searchsorted(own, read), np.searchsorted(own, cut))]
        return dict(zip(inputs, gains.T, strict=True))

    return [functools.partial(response, plant) for plant in (1, 3)]


@functools.cache
def _models():
    import andes

    return andes.System(no_undill=True, default_config=True).models


@functools.cache
def _code(name):
    """Generated here, so that nothing is written to the home folder."""
    import runpy
    import tempfile

    with tempfile.TemporaryDirectory() as folder:
        _models()[name].prepare(quick=True, pycode_path=folder)
        return SimpleNamespace(**runpy.run_path(f"{folder}/{name}.py"))


def fresh_system(case, network=None, prepare=None):
    """ANDES's own system from the files, at its own power flow, ready to simulate.

    It takes only the generators' outputs and set points from `network`. ANDES holds the shaft's
    torque, so each GENROU gets the damping that holding its power adds, which is Pm.
    """
    import andes

    raw, dyr = paths(case)
    options = {"default_config": True, "no_output": True, "no_undill": True, "setup": False}
    system = andes.load(str(raw), addfile=str(dyr), **options)
    system.Toggle.u.v = [0] * system.Toggle.n
    table = (network or load(case)).generator_table
    for model in (system.PV, system.Slack):
        for row, name in enumerate(zip(model.bus.v, model.subidx.v, strict=True)):
            if model.u.v[row]:
                own = table.find(name)
                model.p0.v[row], model.v0.v[row] = table.power[own], table.setpoint[own]
    for model in system.models.values():
        if "fn" in model.num_params:
            model.fn.v = [system.config.freq] * model.n
    if prepare:
        prepare(system)
    used = ["BusFreq", *(name for name, model in system.models.items() if model.n)]
    system.codegen._expand_pycode(SimpleNamespace(**{name: _code(name) for name in used}))
    system.PQ.config.pq2z, system.PQ.vcmp.enable = 0, False
    system.PFlow.config.tol, system.TDS.config.tol, system.TDS.config.no_tqdm = 1e-10, 1e-8, 1
    assert system.setup() and system.PFlow.run()
    system.TDS.init()
    assert system.TDS.test_ok
    system.GENROU.D.v[:] += system.GENROU.tm0.v
    system.j_update(system.exist.tds)
    return system


def spectrum(system, *, numerical=False):
    """The finite eigenvalues, from a dense elimination and the QZ algorithm.

    With `numerical`, the Jacobian comes from differences of ANDES's residuals.
    """
    dae = system.dae
    if numerical:
        matrix = _differences(system)
    else:
        from kvxopt import matrix as dense

        parts = [[dae.fx, dae.fy], [dae.gx, dae.gy]]
        matrix = np.block([[np.array(dense(part)) for part in row] for row in parts])
    unused = np.flatnonzero(~matrix.any(axis=1))
    matrix[unused, unused] = 1.0
    n = dae.n
    through = np.linalg.solve(matrix[n:, n:], matrix[n:, :n])
    values = scipy.linalg.eigvals(matrix[:n, :n] - matrix[:n, n:] @ through, np.diag(dae.Tf))
    return values[np.isfinite(values)]


def _differences(system):
    dae, steady, columns = system.dae, system.dae.xy.copy(), []

    def residual(values):
        dae.x[:], dae.y[:] = values[: dae.n], values[dae.n :]
        system.vars_to_models()
        system.TDS.fg_update(system.exist.tds)
        return dae.fg.copy()

    for step in 1e-6 * np.eye(len(steady)):
        columns.append((residual(steady + step) - residual(steady - step)) / 2e-6)
    return np.array(columns).T


def assert_among(table, values, tolerance=1e-5):
    """Each mode of the table is one of these eigenvalues."""
    ours = eigenvalues(table)
    assert len(ours)
    assert (np.abs(ours[:, None] - values).min(axis=1) < tolerance * np.abs(ours)).all()


def least_ratio(values, band=(0.1, 2.5)):
    """Over all the modes in the band, electromechanical or not."""
    hertz = values.imag / (2 * np.pi)
    inside = values[(hertz >= band[0]) & (hertz <= band[1])]
    return float((-inside.real / np.abs(inside)).min())
