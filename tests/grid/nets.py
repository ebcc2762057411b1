"""pandapower nets with the equipment that its own examples lack."""

import copy
from functools import cache

import pandapower as pp

from pyomo_stress.grid.pandapower.library import named_net
from pyomo_stress.grid.pandapower.working import quietly

_LINE = "149-AL1/24-ST1A 110.0"


def example(name):
    return copy.deepcopy(_example(name))


def untidy():
    return copy.deepcopy(_untidy())


_example = cache(named_net)


@cache
def _untidy():
    """Gaps in the index, fused and dead buses, a 150 degree shift, and every kind of injection."""
    with quietly():
        net = pp.create_empty_network(name="untidy", sn_mva=37, f_hz=60)
        for index in (40, 7, 1000, 12, 13, 55, 56):
            pp.create_bus(net, 110, index=index, name=f"Büs {index}", geodata=(index, 2.5), max_vm_pu=1.08)
        pp.create_bus(net, 20, index=3, name="=1+1", min_vm_pu=0.93)
        pp.create_bus(net, 10, index=4, name="007")
        pp.create_bus(net, 20, index=5)
        pp.create_bus(net, 110, index=90, in_service=False)
        pp.create_ext_grid(net, 40, vm_pu=1.02, va_degree=10, index=6)
        pp.create_ext_grid(net, 7, vm_pu=0.9, in_service=False)
        for index, (start, end) in {
            9: (40, 7),
            2: (7, 1000),
            5: (1000, 12),
            6: (40, 13),
            8: (13, 7),
            20: (7, 90),
        }.items():
            pp.create_line(net, start, end, 10 + index, _LINE, index=index, parallel=1 + index % 2)
        pp.create_line(net, 55, 56, 3, _LINE)
        pp.create_line(net, 40, 1000, 3, _LINE, in_service=False)
        pp.create_switch(net, 12, 13, "b")
        pp.create_switch(net, 7, 8, "l", closed=False)
        pp.create_switch(net, 7, 55, "b", closed=False)
        pp.create_switch(net, 3, 5, "b", z_ohm=0.2, index=17)
        pp.create_transformer3w(net, 1000, 3, 4, "63/25/38 MVA 110/20/10 kV", tap_pos=2, index=4)
        net.trafo3w[["shift_mv_degree", "shift_lv_degree"]] = 150.0
        pp.create_transformer(net, 12, 5, "40 MVA 110/20 kV", tap_pos=-1)
        pp.create_impedance(net, 40, 12, 0.02, 0.2, 50, rtf_pu=0.03, xtf_pu=0.22, bf_pu=0.01)
        pp.create_gen(net, 7, 20, vm_pu=1.015, scaling=0.8, min_q_mvar=-10, max_q_mvar=12, index=2)
        pp.create_gen(net, 1000, 20, in_service=False)
        pp.create_load(net, 3, 14, 6, scaling=1.2)
        pp.create_load(net, 13, 30, 12)
        pp.create_load(net, 56, 9, 1)
        pp.create_load(net, 4, 99, 99, in_service=False)
        pp.create_sgen(net, 4, 5, -1, scaling=0.5)
        pp.create_sgen(net, 7, 3, 2)
        pp.create_storage(net, 5, 2, 10, q_mvar=0.5, scaling=0.7)
        pp.create_motor(net, 4, 2, 0.85, efficiency_percent=93, loading_percent=80)
        pp.create_asymmetric_load(net, 5, 0.3, 0.2, 0.1, 0.1, 0.05, 0, scaling=0.9)
        pp.create_asymmetric_sgen(net, 5, 0.1, 0.2, 0.1, 0.1, 0.05, 0, scaling=0.4)
        pp.create_shunt(net, 3, -1, 0.01, vn_kv=21, step=3, max_step=5)
        pp.create_ward(net, 1000, 3, 1, 2, 1)
        pp.create_xward(net, 12, 2, 1, 1, 0.5, 1, 40, 1.01)
    return net
