"""Columns of our own, for what pandapower's tables have no place for."""

#: These mark a bus as a transformer's star point, and hold the voltage that its case stored.
STAR_POINT = "star_point"
STORED_VOLTAGE, STORED_ANGLE = "stored_vm_pu", "stored_va_degree"
#: A key of the net: the f_hz that we made up, since a net needs one and its source stated none.
MADE_UP_HZ = "made_up_f_hz"
#: Of a generator: its id at its bus, and PSS/E's ZR and ZX on the base sn_mva.
MACHINE_ID = "machine_id"
SOURCE_RESISTANCE, SOURCE_REACTANCE = "source_r_pu", "source_x_pu"
#: Of a generator: PSS/E's RT, XT and GTAP, on the same base.
STEP_UP_RESISTANCE, STEP_UP_REACTANCE, STEP_UP_TAP = "step_up_r_pu", "step_up_x_pu", "step_up_tap"
#: Of a generator: its output in our AC power flow, by the name of pandapower's result column.
STORED_OUTPUT = {"p_mw": "stored_p_mw", "q_mvar": "stored_q_mvar"}
#: Of a `pwl_cost`, a constant that is added to it. Of a `poly_cost`, its terms from MW³ on.
COST_OFFSET, HIGHER_COSTS = "offset_eur", "higher_coefficients"
