function mpc = two_bus_shunt
% The grid of two_bus.m with a shunt of 2.4 p.u. at the load.
% V* = 2.5 and the nose is at 1.25 p.u., so the whole band lies on the unstable branch.
mpc.version = '2';
mpc.baseMVA = 100;
%           bus type Pd  Qd  Gs  Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [ 1   3    0   0   0   0  1    1  0  230    1    1.05 0.95
            2   1    0   50  0  240 1    1  0  230    1    1.05 0.95 ];
%           bus Pg Qg Qmax Qmin  Vg mBase status Pmax Pmin
mpc.gen = [ 1   0  0  9999 -9999 1  100   1      9999 0 ];
%              from to r x    b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [ 1    2  0 0.25 0 0     0     0     0     0     1      -360   360 ];
