"""A measure that the package does not have, and its floor. `test_extending.py` uses them."""

from dataclasses import dataclass

import numpy as np

from kopt_pyomo.blocks.floors.floor import Floor
from kopt_pyomo.measures.measure import Measure, Reading
from kopt_pyomo.network.power_flow import Circuit
from kopt_pyomo.numerics.ac.collapse import find_nose


class LoadMargin(Measure):
    """The share by which all injections can grow until the voltage collapses."""

    name, column, title = "load-margin", "load_margin", "load margin"

    def at(self, network, omega, below, near):
        nose = find_nose(Circuit(network), omega)
        return Reading(np.array([nose.margin]), nose.margin_gradient)


@dataclass(frozen=True, repr=False)
class MinLoadMargin(Floor):
    margin: float
    outages: object = None
    measure = LoadMargin()
