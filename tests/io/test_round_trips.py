"""Save, load, same network: for seeded cases of every source, in every format that we write."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from io_support import moved, shipped
from machine_support import invented
from raw_support import raw_case, runpp_voltages, voltages

import kopt_pyomo as kopt
from kopt_pyomo import io

pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")
LINES = [(0, 3), (1, 4), (2, 4), (3, 4), (0, 1)]


def machines_at(rng, buses, ids):
    count = len(buses)
    numbers = {"h": (2, 8), "xd_prime": (0.2, 0.4), "mva": (120, 500)}
    columns = {name: rng.uniform(*ends, count) for name, ends in numbers.items()}
    return pd.DataFrame({"bus": buses, "id": ids, **columns})


def raw_source(rng, folder):
    """With a step-up, remote control, a wind farm, and loads of every kind and sign."""
    changes = {
        (1, "B"): {"PG": 25, "QG": rng.uniform(-9, 9), "VS": 1.03, "MBASE": 60},
        (2, "1"): {"IREG": rng.choice([0, 5]), "RT": 0.003, "XT": 0.11, "GTAP": 1.03},
        (4, "W"): {"PG": 30, "WMOD": rng.choice([1, 3]), "WPF": 0.95},
    }
    usual = np.array([[0, 0, 0, 0, 0, 0], [220, 50, 0, 0, 0, 0], [170, 0, 0, 0, 0, 0]])
    parts = usual + rng.uniform(-20, 20, (3, 6)) * (rng.random((3, 6)) < 0.5)
    swings = {1: 4.0, 3: 3.0} if rng.random() < 0.4 else None
    return raw_case(folder, changes, swings=swings, loads=dict(zip((3, 4, 5), parts, strict=True)))


def matpower_source(rng, folder):
    """With unequal machines at the reference bus, and sometimes a second reference."""
    kinds, at = [3, rng.choice([2, 3]), 2, 1, 1], [0, 0, 1, 2, 2]
    volts, demand = rng.uniform(1, 1.04, 5), [0, 0, 15, *rng.uniform(100, 160, 2)]
    made = sum(demand) * rng.uniform(0.9, 1.15) * rng.dirichlet([9] * 5)
    rows = {
        "bus": [
            [b + 1, kinds[b], p, 0.2 * p, b == 3, 0, 1, 1, 0, 230, 1, 1.1, 0.9]
            for b, p in enumerate(demand)
        ],
        "gen": [
            [b + 1, p, rng.uniform(-9, 9), 300, -300, volts[b], 100, 1, 400, 0]
            for b, p in zip(at, made, strict=True)
        ],
        "branch": [
            [a + 1, b + 1, 0.02, rng.uniform(0.05, 0.1), 0.03, 0, 0, 0, 1 + 0.02 * (b == 3), 0, 1]
            for a, b in LINES
        ],
    }
    text = "mpc.baseMVA = 100;\n"
    for name, table in rows.items():
        body = "".join(" ".join(repr(float(value)) for value in row) + ";\n" for row in table)
        text += f"mpc.{name} = [\n{body}];\n"
    (folder / "made.m").write_text(text)
    return folder / "made.m", machines_at(rng, np.add(at, 1), [1, 2, 1, 1, 2])


def pandapower_source(rng, _):
    """With several ext_grids, and loads that depend on the voltage beside a static generator."""
    net, second = pp.create_empty_network(sn_mva=10), rng.choice([0, 1])
    pp.create_buses(net, 5, 220)
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_ext_grid(net, second, 1.02, va_degree=-1.0 * second)
    pp.create_gens(net, [2, 2], rng.uniform(30, 70, 2), 1.01)
    pp.create_sgen(net, 3, rng.uniform(10, 40), 4)
    shares = {f"const_{k}_{p}_percent": rng.choice([0.0, 30, 50], 3) for k in "iz" for p in "pq"}
    pp.create_loads(net, [3, 3, 4], rng.uniform(60, 110, 3), 20, **shares)
    pp.create_lines_from_parameters(
        net, *np.transpose(LINES), rng.uniform(40, 90, 5), 0.06, 0.4, 9, 1
    )
    return net, machines_at(rng, [0, second, 2, 2], [1, 2 - second, 1, 2])


SOURCES = {"raw": raw_source, "matpower": matpower_source, "pandapower": pandapower_source}


def changed(network, seed):
    """With other injections and couplings, sometimes scaled, and once as it was loaded."""
    if seed == 2:
        return network
    factors = 1 + network.is_line * np.random.default_rng(seed).uniform(-0.1, 0.1, network.n_edges)
    network = moved(network.scaled(0.9 if seed % 2 else 1.0), seed, size=0.1)
    return network.with_values(coupling=network.coupling * factors)


def assert_same_ac(again, report):
    found = kopt.analyze(again, flow="ac")
    np.testing.assert_allclose(voltages(found), voltages(report), rtol=0, atol=1e-8)
    ours, theirs = (each.machines.sort_index()[["p_mw", "q_mvar"]] for each in (report, found))
    pd.testing.assert_frame_equal(theirs, ours, atol=1e-6, rtol=0)
    assert found.lambda2 == pytest.approx(report.lambda2, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, *(pytest.param(n, marks=pytest.mark.slow) for n in (0, 2, 3))])
@pytest.mark.parametrize("source", SOURCES)
def test_a_network_with_machines_comes_back_with_the_same_ac_flow(source, seed, tmp_path):
    case, machines = SOURCES[source](np.random.default_rng(seed), tmp_path)
    options = {"machines": machines, "frequency": 50}
    network = changed(kopt.load(case, **options), seed)
    report = kopt.analyze(network, flow="ac")
    io.save(tmp_path / "out.json", network, report.to_dict(), None, None)
    from_json = kopt.load(tmp_path / "out.json")
    assert_same_ac(from_json, report)
    pd.testing.assert_frame_equal(from_json.generators, report.network.generators)
    saves = [(network, "out.pp.json"), (from_json, "again.pp.json")]
    for saved, name in saves + ([(network, "out.m")] if source == "matpower" else []):
        io.save(tmp_path / name, saved, {}, None, None)
        assert_same_ac(kopt.load(tmp_path / name, **options), report)
        if name.endswith(".pp.json"):
            found = runpp_voltages(pp.from_json(tmp_path / name), network.node_ids[:5])
            np.testing.assert_allclose(found, voltages(report), rtol=0, atol=1e-6)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("source", SOURCES)
def test_a_result_comes_back_with_the_same_injections(source, seed, tmp_path):
    case, _ = SOURCES[source](np.random.default_rng(seed), tmp_path)
    result = kopt.optimize(kopt.load(case), kopt.Box(0.1))
    for name in ["out.json", "out.csv", "out.pp.json"] + (
        ["out.m"] if source == "matpower" else []
    ):
        paths = result.save(tmp_path / name)
        again = kopt.load(paths[-1], **({"nodes": paths[0]} if name == "out.csv" else {}))
        assert again.node_ids == result.network.node_ids
        np.testing.assert_allclose(again.omega, result.network.omega, atol=1e-9)
        assert kopt.analyze(again).lambda2 == pytest.approx(result.lambda2, rel=1e-9)


@pytest.mark.parametrize("case", ["rts96", shipped("andes", "cases/nordic44/N44_BC.raw")])
def test_ignored_taps_and_uneven_line_shunts_are_written_as_the_ac_flow_has_them(case):
    options = {"machines": invented(case), "frequency": 50}
    report = kopt.analyze(kopt.load(case, **options), flow="ac")
    assert_same_ac(kopt.load(io.to_pandapower(report.network), **options), report)


def test_a_net_with_mixed_loads_at_a_bus_is_read_as_runpp_solves_it(tmp_path):
    net, machines = pandapower_source(np.random.default_rng(0), tmp_path)
    report = kopt.analyze(kopt.load(net, machines=machines), flow="ac")
    np.testing.assert_allclose(voltages(report), runpp_voltages(net, range(5)), rtol=0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "load",
    [
        (0, 0, -60, 0, 0, 0),
        (0, 0, 0, 0, 0, -40),
        (0, 0, 100 / 3, 0, 200 / 3, 0),
        (-30, 5, 30, -5, 0, 0),
        (-10, 0, 25, 0, 15, 0),
        (0, 0, 20, 0, -20, 0),
    ],
)
def test_any_mix_of_load_is_written_for_runpp(load, tmp_path):
    path, machines = raw_case(tmp_path, loads={4: load, 5: (330, 45, 0, 0, 0, 0)})
    report = kopt.analyze(kopt.load(path, machines=machines), flow="ac")
    io.save(tmp_path / "out.pp.json", report.network, {}, None, None)
    found = runpp_voltages(pp.from_json(tmp_path / "out.pp.json"), range(1, 6))
    np.testing.assert_allclose(found, voltages(report), rtol=0, atol=1e-6)
    assert_same_ac(kopt.load(tmp_path / "out.pp.json", machines=machines), report)
