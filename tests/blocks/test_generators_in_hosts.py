"""`generation`, `commitment` and `voltage`, against cases that are loaded as the host has them."""

import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import scipy.linalg
from hosts import needs_asl, solve
from marks import slow_but

import kopt_pyomo as kopt

#: Bus, output in MW, H and MVA. The solar farm has no machine, and `main` is the slack.
UNITS = {
    "main": ("a", 150.0, 5.0, 400),
    "big": ("b", 80.0, 6.0, 300),
    "small": ("b", 20.0, 3.0, 60),
    "solar": ("b", 0.0, None, None),
    "peaker": ("c", 30.0, 4.0, 120),
    "hydro": ("d", 60.0, 3.0, 150),
}
LOADS = {"b": 40.0, "c": 50.0, "e": 250.0}
LINES = {"ae": 0.06, "be": 0.09, "ce": 0.05, "de": 0.12, "ab": 0.15, "cd": 0.1}
BUSES = "abcde"
pytestmark = pytest.mark.filterwarnings("error::kopt_pyomo.KoptWarning")


def grid(outputs=None, *, off=(), loads=LOADS, voltages=None, slack="a", resistance=0.1):
    units = {name: unit for name, unit in UNITS.items() if name not in off}
    held = dict.fromkeys(BUSES, 1.02) | (voltages or {})
    elements = {
        "bus": {bus: {"vm": held[bus], "va": 0.0} for bus in BUSES},
        "branch": {
            name: {"from_bus": name[0], "to_bus": name[1], "reactance": x}
            | {"resistance": resistance * x}
            for name, x in LINES.items()
        },
        "generator": {
            name: {"bus": bus, "pg": (outputs or {}).get(name, power), "vg": held[bus]}
            | {"p_min": 10.0 if h else 0.0, "p_max": mva or 200.0}
            for name, (bus, power, h, mva) in units.items()
        },
        "load": {bus: {"bus": bus, "p_load": p, "q_load": 0.0} for bus, p in loads.items()},
    }
    rows = [(bus, name, h, 0.3, mva) for name, (bus, _, h, mva) in units.items() if h]
    machines = pd.DataFrame(rows, columns=["bus", "id", "h", "xd_prime", "mva"])
    data = {"elements": elements, "system": {"baseMVA": 100.0, "reference_bus": slack}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return kopt.load(data, machines=machines, frequency=60, balance="slack")


NET, LOSSLESS = grid(), grid(resistance=0.0)
START = {name: unit[1] for name, unit in UNITS.items()}


def net_injections(power, loads=LOADS):
    made = {bus: sum(p for name, p in power.items() if UNITS[name][0] == bus) for bus in BUSES}
    return {bus: (made[bus] - loads.get(bus, 0.0)) / 100 for bus in BUSES}


def host(network=NET, *, binary=False, **options):
    """The cheapest supply of the loads. The statuses are parameters, unless `binary`."""
    m = pyo.ConcreteModel()
    m.power = pyo.Var(list(UNITS), bounds=(0, None), initialize=START)
    if binary:
        m.on = pyo.Var(list(UNITS), domain=pyo.Binary)
    else:
        m.on = pyo.Param(list(UNITS), initialize=1, mutable=True)
    m.most = pyo.Constraint(
        list(UNITS), rule=lambda m, g: m.power[g] <= min(UNITS[g][3] or 50, 280) * m.on[g]
    )
    m.balance = pyo.Constraint(expr=sum(m.power.values()) == sum(LOADS.values()))
    m.cost = pyo.Objective(
        expr=sum(price * m.power[g] + 10 * m.on[g] for price, g in enumerate(UNITS, 1))
    )
    arguments = {"generation": {g: p / 100 for g, p in m.power.items()}, "commitment": m.on}
    arguments |= {"flow": "cutset"}
    m.sync = kopt.StabilityBlock(
        network=network, injection=net_injections(m.power), **arguments | options
    )
    m.level = pyo.Param(initialize=0.0, mutable=True)
    m.floor = pyo.Constraint(expr=m.sync.lambda2 >= m.level)
    return m


def checked(network, **arguments):
    m = pyo.ConcreteModel()
    m.sync = kopt.StabilityBlock(network=network, **{"flow": "cutset"} | arguments)
    return kopt.check(m).lambda2.iloc[0]


def dense_lambda2(power, off=(), lost=None):
    """The cut-set λ₂ of LOSSLESS by dense algebra, with the machines that are off deleted."""
    gone = {f"{UNITS[name][0]} machine {name}" for name in off}
    nodes = [node for node in LOSSLESS.node_ids if node not in gone]
    omega = {bus: -LOADS.get(bus, 0.0) for bus in BUSES}
    omega["b"] += power["solar"]
    omega |= {f"{UNITS[g][0]} machine {g}": p for g, p in power.items()}
    rows, coupling = [], []
    for edge, ends in enumerate(zip(LOSSLESS.tail, LOSSLESS.head, strict=True)):
        tail, head = (LOSSLESS.node_ids[end] for end in ends)
        if tail not in gone and edge != lost:
            rows.append([(node == tail) - (node == head) for node in nodes])
            coupling.append(LOSSLESS.coupling[edge])
    incidence, coupling = np.array(rows, float), np.array(coupling)
    angles = np.linalg.pinv(incidence.T * coupling @ incidence) @ [omega[n] / 100 for n in nodes]
    laplacian = incidence.T * (coupling * np.sqrt(1 - (incidence @ angles) ** 2)) @ incidence
    size = len(BUSES)
    inner = np.linalg.solve(laplacian[:size, :size], laplacian[:size, size:])
    inertia = [LOSSLESS.damping[LOSSLESS.position[node]] for node in nodes[size:]]
    reduced = laplacian[size:, size:] - laplacian[size:, :size] @ inner
    return scipy.linalg.eigvalsh(reduced, np.diag(inertia))[1]


def tighten(m):
    """Move the floor halfway from the cheapest dispatch's λ₂ to the best."""
    m.level = 1e4
    best = pyo.SolverFactory("kopt").solve(m).solver.best_lambda2
    m.level = 0
    solve(m)
    assert m.sync.lambda2.value < 0.9999 * best
    m.level = (m.sync.lambda2.value + best) / 2


def values(m):
    return {name: variable.value for name, variable in m.power.items()}


@pytest.mark.parametrize("seed", range(6))
def test_the_ac_figure_is_that_of_the_case_as_the_host_has_it(seed):
    random = np.random.default_rng(seed)
    off = [[], ["peaker"], ["small", "solar"], ["big", "small", "solar"], ["hydro"], ["big"]][seed]
    loads = {bus: load * random.uniform(0.8, 1.1) for bus, load in LOADS.items()}
    power = {g: 0.0 if g in off else random.uniform(20, 50) for g in UNITS}
    power["main"] += sum(loads.values()) - sum(power.values())
    voltages = dict(zip(BUSES, random.uniform(0.97, 1.05, 5), strict=True))
    found = checked(
        NET,
        injection=net_injections(power, loads),
        generation={g: p / 100 for g, p in power.items()},
        commitment=dict.fromkeys(off, 0),
        voltage=voltages,
        flow="ac",
    )
    true = kopt.analyze(grid(power, off=off, loads=loads, voltages=voltages), flow="ac")
    assert found == pytest.approx(true.lambda2, rel=1e-9)


def test_the_machines_that_run_share_the_role_of_a_slack_that_is_off():
    power = {"main": 0, "big": 190, "small": 20, "solar": 0, "peaker": 70, "hydro": 60}
    m = host(flow="ac")
    m.on["main"] = 0
    m.power.set_values(power)
    # The losses that the case's own power flow finds once each machine makes its share of them.
    share, losses = {g: (unit[3] or 0) / 630 for g, unit in UNITS.items()}, 0.0
    for _ in range(8):
        case = grid({g: p + share[g] * losses for g, p in power.items()}, off=["main"], slack="c")
        losses = case.generators.p_mw.sum() - sum(LOADS.values())
    assert losses > 1
    true = kopt.analyze(case, flow="ac").lambda2
    assert kopt.check(m).lambda2.iloc[0] == pytest.approx(true, rel=1e-8)


def test_unnamed_machines_share_their_bus_by_size_only_if_asked_to():
    power = START | {"main": 114.0, "big": 110.0, "small": 26.0}
    for generation in (None, {"solar": 0.0}):
        with pytest.raises(kopt.InputError, match=r"several generators feed.*pass generation="):
            checked(LOSSLESS, injection=net_injections(power), generation=generation)
    found = checked(LOSSLESS, injection=net_injections(power), generation={})
    assert found == pytest.approx(dense_lambda2(power), rel=1e-9)


@pytest.mark.parametrize("solver", slow_but(["kopt", "kopt.cuts"], "kopt.cuts"))
@pytest.mark.parametrize("outages", [None, pytest.param(["ab", "cd"], marks=pytest.mark.slow)])
def test_each_solve_reads_the_commitment_anew(solver, outages):
    m = host(LOSSLESS, outages=outages)
    for off in ([], ["peaker"], ["main", "small"], []):
        m.on.store_values({g: int(g not in off) for g in UNITS})
        tighten(m)
        solve(m, solver)
        states = [None, *LOSSLESS.find_edges(outages or [])]
        true = min(dense_lambda2(values(m), off, lost) for lost in states)
        assert true == pytest.approx(m.level.value, rel=1e-6)
        assert m.sync.lambda2.value == pytest.approx(true, rel=1e-8)


def test_add_cuts_drops_the_cuts_of_another_commitment():
    m, twin, highs = host(LOSSLESS), host(LOSSLESS), pyo.SolverFactory("highs")
    for off in ([], ["big"]):
        for model in (m, twin):
            model.on.store_values({g: int(g not in off) for g in UNITS})
        tighten(twin)
        m.level = twin.level.value
        while kopt.add_cuts(m):
            pyo.assert_optimal_termination(highs.solve(m))
        assert dense_lambda2(values(m), off) == pytest.approx(m.level.value, rel=1e-6)


def test_an_undecided_machine_counts_as_running_and_check_tells_the_truth():
    m = host(LOSSLESS, binary=True)
    solve(m, "kopt.cuts")
    off = [g for g in UNITS if m.on[g].value == 0]
    assert "hydro" in off
    assert m.sync.lambda2.value == pytest.approx(dense_lambda2(values(m)), rel=1e-8)
    true = dense_lambda2(values(m), off)
    assert kopt.check(m).lambda2.iloc[0] == pytest.approx(true, rel=1e-9)

    m.level = 0.999 * true
    results = pyo.SolverFactory("kopt.cuts").solve(m)
    assert results.solver.termination_condition == "infeasible"
    assert "no proof" in results.solver.message
    m.on.fix()
    solve(m, "kopt.cuts")
    assert m.sync.lambda2.value == pytest.approx(true, rel=1e-6)


def test_switching_machines_off_never_lowers_the_lossless_figure():
    for off in itertools.combinations(["main", "big", "small", "peaker", "hydro"], 2):
        power = {g: 0.0 if g in off else 340 / 4 for g in UNITS}
        arguments = {"injection": net_injections(power)}
        arguments["generation"] = {g: p / 100 for g, p in power.items()}
        cautious = checked(LOSSLESS, commitment={}, **arguments)
        true = checked(LOSSLESS, commitment=dict.fromkeys(off, False), **arguments)
        assert cautious <= true == pytest.approx(dense_lambda2(power, off), rel=1e-9)


def test_one_machine_has_no_swing():
    m = host(LOSSLESS, binary=True)
    m.power.set_values(dict.fromkeys(UNITS, 0) | {"main": 340})
    m.on.set_values(dict.fromkeys(UNITS, 0) | {"main": 1})
    with pytest.warns(kopt.KoptWarning, match="fewer than two machines"):
        assert kopt.check(m).lambda2.iloc[0] == np.inf
    m.on.fix()
    with pytest.raises(kopt.InputError, match="leaves 1 running"):
        solve(m)


@pytest.mark.parametrize("outages", [None, ["ab"]])
def test_a_host_buys_stability_with_its_voltages(outages):
    m = pyo.ConcreteModel()
    m.voltage = pyo.Var(list(BUSES), bounds=(0.95, 1.06), initialize=1.02)
    m.cost = pyo.Objective(expr=sum((v - 0.97) ** 2 for v in m.voltage.values()))
    m.sync = kopt.StabilityBlock(
        network=NET, injection=net_injections(START), voltage=m.voltage, flow="ac", outages=outages
    )
    floor = kopt.check(m).lambda2.iloc[0]
    m.floor = pyo.Constraint(expr=m.sync.lambda2 >= floor)
    solve(m)
    case = grid(voltages={bus: v.value for bus, v in m.voltage.items()})
    if outages:
        case = case.with_values(coupling=case.coupling * (np.array(case.edge_names) != "ab"))
    assert kopt.analyze(case, flow="ac").lambda2 == pytest.approx(floor, rel=1e-6)
    assert m.voltage["e"].value == pytest.approx(0.97, abs=1e-5)
    assert pyo.value(m.cost) < 4 * 0.05**2


HOURS = {1: START, 2: START | {"main": 80.0, "solar": 100.0, "peaker": 0.0}}
FORMS = {
    "by index": lambda value: {t: {g: value(t, g) for g in UNITS} for t in HOURS},
    "flat": lambda value: {(t, g): value(t, g) for t in HOURS for g in UNITS},
    "flat pairs": lambda value: {(t, UNITS[g][0], g): value(t, g) for t in HOURS for g in UNITS},
    "rule": lambda value: lambda m, t, g: value(t, g),
    "rule of pairs": lambda value: lambda m, t, bus, g: value(t, g),
    "rule of a mapping": lambda value: lambda m, t: {(UNITS[g][0], g): value(t, g) for g in UNITS},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_an_indexed_argument(form):
    m = pyo.ConcreteModel()
    m.sync = kopt.StabilityBlock(
        list(HOURS),
        network=LOSSLESS,
        injection=lambda m, t: net_injections(HOURS[t]),
        generation=FORMS[form](lambda t, g: HOURS[t][g] / 100),
        commitment=FORMS[form](lambda t, g: int(HOURS[t][g] > 0)),
        flow="cutset",
    )
    expected = [dense_lambda2(HOURS[1]), dense_lambda2(HOURS[2], ["peaker"])]
    assert kopt.check(pickle.loads(pickle.dumps(m))).lambda2.tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"generation": {1: {"wind": 1}}}, "in generation, there is no generator 'wind'"),
        ({"generation": {"main": 150}}, "looks like MW"),
        ({"generation": {"main": 1, ("a", "main"): 1}}, "names generator 'main' at bus a twice"),
        ({"generation": lambda m, t, g: {}[g]}, "KeyError for every name"),
        ({"commitment": {("main", 1): 0}}, r"\(\*index, generator\) in this order"),
        ({"commitment": {"main": 0.5}}, "must be 0 or 1"),
        ({"commitment": {"main": "off"}}, "finite number"),
        ({"commitment": [1, 0]}, "must map each generator"),
        ({"voltage": {"a": 1.0}, "flow": "cutset"}, 'needs flow="ac"'),
        ({"voltage": {"a": 230}, "flow": "ac"}, "in per unit"),
        ({"voltage": {1: {"z": 1.0}}, "flow": "ac"}, "unknown bus 'z'"),
        (
            {
                "injection": dict(zip(NET.node_ids, NET.omega, strict=True)),
                "generation": {"big": 1},
            },
            "names no machine's node",
        ),
    ],
)
def test_bad_arguments_get_their_cause(arguments, cause):
    arguments = {"injection": net_injections(START)} | arguments
    with pytest.raises(kopt.InputError, match=cause):
        pyo.ConcreteModel().sync = kopt.StabilityBlock([1], network=NET, **arguments)


def test_edits_to_a_state_are_not_dropped_in_silence():
    m = host()
    m.sync.intact.loading_limit[0].deactivate()
    m.on["peaker"] = 0
    with pytest.raises(kopt.InputError, match="declare the block again"):
        solve(m)


def test_a_scaled_host_still_follows_its_commitment():
    m = host(LOSSLESS)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.power] = 0.01
    pyo.TransformationFactory("core.scale_model").apply_to(m, rename=False)
    m.on["hydro"] = 0
    solve(m)
    power = {name: 100 * value for name, value in values(m).items()}
    assert m.sync.lambda2.value == pytest.approx(dense_lambda2(power, ["hydro"]), rel=1e-7)


def refusal(m, solver):
    """The words with which a solve, or the loop with `add_cuts`, ends on no optimum."""
    try:
        while solver == "loop" and kopt.add_cuts(m):
            solve(m, "highs")
        results = pyo.SolverFactory(solver).solve(m)
    except kopt.InputError as error:
        return str(error)
    assert not pyo.check_optimal_termination(results)
    return results.solver.message


@pytest.mark.parametrize("solver", ["kopt", "kopt.cuts", "loop"])
@pytest.mark.parametrize("argument", ["generation", "commitment"])
def test_a_guess_is_no_optimum_unless_it_is_declared_right(argument, solver):
    binary = solver != "kopt"
    assert f"pass {argument}=" in refusal(host(binary=binary, **{argument: None}), solver)
    if solver != "loop":
        solve(host(binary=binary, **{"commitment": {}, argument: {}}), solver)


def test_binary_variables_need_no_commitment_while_all_machines_make_power():
    m = host(binary=True, commitment=None)
    m.power.setlb(15)
    solve(m, "kopt.cuts")
    assert m.sync.lambda2.value == pytest.approx(kopt.check(m).lambda2.iloc[0])


def test_an_ac_host_is_asked_for_its_voltages():
    def build(**options):
        m = pyo.ConcreteModel()
        m.voltage = pyo.Var(initialize=1.0)
        m.power_flow = pyo.Constraint(expr=m.voltage**2 == 1.05)
        m.sync = kopt.StabilityBlock(
            [1, 2], network=NET, injection=net_injections(START), flow="ac", **options
        )
        return m

    assert "pass voltage=" in refusal(build(), "kopt")
    solve(build(voltage={}))


def test_an_equation_for_a_cost_is_no_power_flow():
    m = host(LOSSLESS)
    m.fuel = pyo.Var()
    m.burnt = pyo.Constraint(expr=m.fuel == m.power["main"] ** 2)
    solve(m)
    assert m.sync.lambda2.value == pytest.approx(dense_lambda2(values(m)), rel=1e-7)


@pytest.mark.parametrize(
    ("change", "words"),
    [({"hydro": 200, "main": 10}, "sends 200 MW through"), ({"hydro": 0, "main": 210}, "nothing")],
)
def test_a_point_can_show_a_guess_to_be_wrong(change, words):
    with pytest.raises(kopt.InputError, match=words):
        checked(NET, injection=net_injections(START | change))


def test_the_final_check_tests_the_commitment_that_was_chosen():
    # Once `big` is off, the small machine beside it must carry all that their bus makes.
    m = pyo.ConcreteModel()
    m.on = pyo.Var(domain=pyo.Binary)
    m.cost = pyo.Objective(expr=m.on)
    injection = net_injections(START | {"main": 0.0, "big": 230.0})
    m.sync = kopt.StabilityBlock(
        network=LOSSLESS,
        injection=injection,
        generation={},
        commitment={"big": m.on},
        flow="cutset",
    )
    results = pyo.SolverFactory("kopt.cuts").solve(m)
    assert results.solver.termination_condition == "solverFailure"
    assert "without the generators that it switches off, sync overloads" in results.solver.message


@needs_asl
def test_pyomos_own_solver_is_told_of_a_changed_commitment():
    m = host(LOSSLESS)
    m.on["hydro"] = 0
    with pytest.raises(kopt.InputError, match="follow_commitment"):
        pyo.SolverFactory("cyipopt").solve(m)
    m.sync.follow_commitment()
    pyo.assert_optimal_termination(pyo.SolverFactory("cyipopt").solve(m))
    assert m.sync.lambda2.value == pytest.approx(dense_lambda2(values(m), ["hydro"]), rel=1e-5)
