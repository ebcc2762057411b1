"""The nets that come with pandapower."""

import inspect
from collections.abc import Callable

from pyomo_stress.errors import InputError, suggestion
from pyomo_stress.grid.pandapower.working import Net, quietly


def named_net(name: str) -> Net:
    with quietly():
        import pandapower
        from pandapower import networks

        makers = {key: value for key, value in vars(networks).items() if _makes_a_net(value)}
        wanted = next((key for key in makers if key.lower() == name.lower()), None)
        net = makers[wanted]() if wanted else None
    if not isinstance(net, pandapower.pandapowerNet):
        raise InputError(f"Unknown case {name!r} in pandapower.networks.{suggestion(name, set(makers) - {wanted})}")
    return net


def _makes_a_net(function: Callable) -> bool:
    if not inspect.isfunction(function) or not function.__module__.startswith("pandapower.networks"):
        return False
    parameters = inspect.signature(function).parameters.values()
    return all(p.default is not p.empty or p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in parameters)
