% A made-up grid of six buses in MATPOWER's case format.
% Cheap power inland, at buses 1 and 2, reaches the towns on the coast, at buses 5 and 6,
% over two lines that fill up in the morning and in the evening.
function mpc = coast
mpc.version = '2';
mpc.baseMVA = 100;

%% bus data
%	bus_i	type	Pd	Qd	Gs	Bs	area	Vm	Va	baseKV	zone	Vmax	Vmin
mpc.bus = [
	1	3	0	0	0	0	1	1	0	220	1	1.1	0.9;
	2	2	60	15	0	0	1	1	0	220	1	1.1	0.9;
	3	2	90	25	0	0	1	1	0	220	1	1.1	0.9;
	4	1	70	20	0	0	1	1	0	220	1	1.1	0.9;
	5	2	220	60	0	0	1	1	0	220	1	1.1	0.9;
	6	2	160	45	0	0	1	1	0	220	1	1.1	0.9;
];

%% generator data
%	bus	Pg	Qg	Qmax	Qmin	Vg	mBase	status	Pmax	Pmin
mpc.gen = [
	1	0	0	120	-120	1	100	1	260	0;	% hydro
	2	0	0	100	-100	1	100	1	220	40;	% coal
	3	0	0	50	-50	1	100	1	90	0;	% combined cycle
	5	0	0	70	-70	1	100	1	140	0;	% combined cycle
	6	0	0	40	-40	1	100	1	80	0;	% gas turbine
	5	0	0	80	-80	1	100	1	170	0;	% oil
];

%% generator cost data
%	1	startup	shutdown	n	x1	y1	...	xn	yn
%	2	startup	shutdown	n	c(n-1)	...	c0
mpc.gencost = [
	2	0	0	2	8	0	0	0	0	0	0	0;
	1	0	0	4	0	0	100	2000	170	3820	220	5420;
	2	0	0	2	41	0	0	0	0	0	0	0;
	2	0	0	2	36	0	0	0	0	0	0	0;
	1	0	0	4	0	0	15	675	40	2075	80	4955;
	2	0	0	2	95	0	0	0	0	0	0	0;
];

%% branch data
%	fbus	tbus	r	x	b	rateA	rateB	rateC	ratio	angle	status	angmin	angmax
mpc.branch = [
	1	2	0.005	0.05	0	250	0	0	0	0	1	-360	360;
	1	3	0.008	0.08	0	250	0	0	0	0	1	-360	360;
	2	4	0.006	0.06	0	250	0	0	0	0	1	-360	360;
	3	4	0.007	0.07	0	150	0	0	0	0	1	-360	360;
	3	5	0.010	0.10	0	130	0	0	0	0	1	-360	360;
	4	6	0.012	0.12	0	130	0	0	0	0	1	-360	360;
	5	6	0.004	0.04	0	120	0	0	0	0	1	-360	360;
];
