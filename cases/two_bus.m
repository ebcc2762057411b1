function mpc = two_bus
% A source at 1 p.u. feeds a reactive load of 0.5 p.u. through a lossless line of susceptance 4 p.u.
% V* = 1 and Q_crit = -1, so the load voltage is (1 + sqrt(1 - load)) / 2 and the nose is at a load of 1 p.u.
mpc.version = '2';
mpc.baseMVA = 100;
%           bus type Pd  Qd  Gs  Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [ 1   3    0   0   0   0  1    1  0  230    1    1.05 0.95
            2   1    0   50  0   0  1    1  0  230    1    1.05 0.95 ];
%           bus Pg Qg Qmax Qmin  Vg mBase status Pmax Pmin
mpc.gen = [ 1   0  0  9999 -9999 1  100   1      9999 0 ];
%              from to r x    b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [ 1    2  0 0.25 0 0     0     0     0     0     1      -360   360 ];
