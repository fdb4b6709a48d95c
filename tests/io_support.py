"""Shared by the tests of the readers and writers."""

import importlib.util
import re
from pathlib import Path

import numpy as np

CASES = Path(__file__).parents[1] / "cases"


def flows_mw(network):
    return network.coupling * network.linear_flow.delta(network.omega) * network.base_mva


def shipped(package, *parts):
    """A file of an installed package, which is not imported."""
    return Path(importlib.util.find_spec(package).origin).parent.joinpath(*parts)


def tables(path):
    """The literal tables of a .m file, read without the product."""
    text = re.sub("%.*", "", Path(path).read_text(encoding="utf-8"))
    found = {"baseMVA": float(re.search(r"mpc.baseMVA = (.*);", text)[1])}
    for name, body in re.findall(r"mpc\.(\w+) = \[(.*?)\]", text, re.DOTALL):
        found[name] = np.loadtxt(body.replace(";", "\n").splitlines(), ndmin=2)
    return found


def rundcpp_mw(network, net):
    """pandapower's own flow on each of the network's branches, in its source net."""
    import pandapower as pp

    pp.rundcpp(net)
    flows = []
    for name in network.edge_names:
        table, index, *leg = name.partition(" circuit")[0].split()
        side = leg[0] if leg else "hv" if table == "trafo" else "from"
        sign = -1 if side in ("mv", "lv") else 1
        # A parallel circuit that came to differ has a row of its own.
        own = net[table].index[net[table].name == name] if " circuit" in name else ()
        row = own[0] if len(own) else int(index)
        circuits = net[table].at[row, "parallel"] if "parallel" in net[table] else 1
        flows.append(sign * net[f"res_{table}"].at[row, f"p_{side}_mw"] / circuits)
    return np.array(flows)


def moved(network, seed=0, *, where=None, size=0.2):
    """Balanced random changes of the injections, at the nodes that have one."""
    scale = np.abs(network.omega) * (True if where is None else where)
    step = size * scale * np.random.default_rng(seed).uniform(-1, 1, network.n_nodes)
    return network.with_values(omega=network.omega + step - step.sum() * scale / scale.sum())


def tuned(network, seed=0, spread=0.3):
    factors = np.random.default_rng(seed).uniform(1 - spread, 1 + spread, network.n_edges)
    return network.with_values(coupling=network.coupling * factors)


def assert_same(first, second):
    assert first.node_ids == second.node_ids
    assert first.base_mva == second.base_mva
    for name in ("omega", "damping", "tail", "head", "coupling", "shift"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), 1e-12, 1e-12)


def edited(folder, sample, *changes, name=None):
    """A copy of a sample case with each (old, new) pair of texts replaced once."""
    text = (CASES / sample).read_text(encoding="utf-8")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new, 1)
    path = folder / (name or sample)
    path.write_text(text, encoding="utf-8")
    return path


def powsybl_flows_mw(theirs, network):
    """pypowsybl's DC flow on each branch of a RAW file, with the mismatch at its swing bus."""
    from pypowsybl import loadflow

    (result,) = loadflow.run_dc(theirs, loadflow.Parameters(distributed_slack=False))
    assert result.status == loadflow.ComponentStatus.CONVERGED
    stars = theirs.get_3_windings_transformers()
    flows = [
        *theirs.get_lines().query("connected1 and connected2").p1,
        *theirs.get_2_windings_transformers().query("connected1 and connected2").p1,
        *stars[["p1", "p2", "p3"]].to_numpy().ravel(),
    ]
    assert len(flows) == len(network.source.origin.grid.branches.tail)
    return np.array(flows)[network.source.origin.branch]
