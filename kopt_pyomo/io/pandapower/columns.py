"""Columns of our own, for what pandapower's tables have no place for."""

#: Of a bus: it is the star point of a transformer; and the voltage that its source case stored.
STAR_POINT = "star_point"
STORED_VOLTAGE, STORED_ANGLE = "stored_vm_pu", "stored_va_degree"
#: Of a generator: its id at its bus, and PSS/E's ZR and ZX on the base sn_mva.
MACHINE_ID = "machine_id"
SOURCE_RESISTANCE, SOURCE_REACTANCE = "source_r_pu", "source_x_pu"
