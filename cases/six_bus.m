function mpc = six_bus
% A made-up grid of two areas, with a tapped transformer, a phase shifter, parallel lines,
% a line and a generator out of service, a shunt and an HVDC link.
mpc.version = '2';
mpc.baseMVA = 100;

%	bus	type	Pd	Qd	Gs	Bs	area	Vm	Va	baseKV	zone	Vmax	Vmin
mpc.bus = [
	10	3	0	0	0	0	1	1.02	0	400	1	1.1	0.9;
	20	2	40	10	0	0	1	1.01	0	400	1	1.1	0.9;
	30	1	0	0	0	0	1	1	0	400	1	1.1	0.9;
	40	1	245	60	5	0	2	0.98	0	220	1	1.1	0.9;
	50	2	20	5	0	0	2	1	0	220	1	1.1	0.9;
	60	1	150	30	0	0	2	0.97	0	220	1	1.1	0.9;
];

%	bus	Pg	Qg	Qmax	Qmin	Vg	mBase	status	Pmax	Pmin
mpc.gen = [
	10	200	0	150	-150	1.02	100	1	400	50;
	20	90	0	80	-80	1.01	100	1	105	20;
	20	50	0	80	-80	1.01	100	1	150	10;
	50	80	0	60	-60	1	100	1	160	0;
	60	70	0	40	-40	1	100	0	90	0;
];

%	from	to	r	x	b	rateA	rateB	rateC	tap	shift	status	angmin	angmax
mpc.branch = [
	10	20	0.004	0.05	0.1	300	0	0	0	0	1	-360	360;
	10	30	0.016	0.2	0.1	150	0	0	0	0	1	-360	360;
	10	30	0.016	0.2	0.1	150	0	0	0	0	1	-360	360;
	20	30	0.006	0.08	0.1	250	0	0	0	0	1	-360	360;
	30	40	0	0.25	0	300	0	0	1.05	0	1	-360	360;
	20	50	0	0.4	0	200	0	0	1	-3	1	-360	360;
	40	50	0.005	0.0625	0.05	0	0	0	0	0	1	-360	360;
	40	60	0.01	0.1	0.05	200	0	0	0	0	1	-360	360;
	50	60	0.01	0.125	0.05	200	0	0	0	0	1	-360	360;
	50	60	0.01	0.125	0.05	200	0	0	0	0	0	-360	360;
];

%	model	startup	shutdown	n	c2	c1	c0
mpc.gencost = [
	2	0	0	3	0.01	20	100;
	2	0	0	3	0.02	25	50;
	2	0	0	3	0.02	30	50;
	2	0	0	3	0.04	45	20;
	2	0	0	3	0.05	60	20;
];

%	from	to	status	Pf	Pt	Qf	Qt	Vf	Vt	Pmin	Pmax	QminF	QmaxF	QminT	QmaxT	loss0	loss1
mpc.dcline = [
	10	60	1	50	48	0	0	1.02	0.97	0	80	0	0	0	0	1	0.02;
];

mpc.bus_name = {
	'North';
	'East';
	'Mühltal';
	'City';
	'Harbour';
	'Works';
};
