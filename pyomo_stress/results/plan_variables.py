"""The units and the meaning of every variable that a plan, or a sweep of plans, can hold."""

from typing import NamedTuple

from pyomo_stress.results.schema import Meanings


class Measure(NamedTuple):
    """Where a plan holds the figure of an objective, and its bound."""

    variable: str
    bound: str
    words: str
    unit: str = "1"
    maximised: bool = False


MEASURES = {
    "stress": Measure("stress", "lower_bound", "stress"),
    "excess": Measure("excess", "lower_bound", "excess"),
    "margin": Measure("max_load_factor", "load_factor_bound", "load factor", maximised=True),
    "losses": Measure("losses_mw", "losses_bound_mw", "losses", "MW"),
}
# The bounds of a search that spends the least: the variable that each is on, and its words.
SPENDING = {
    "cost_bound": ("total_cost", "cost"),
    "devices_bound": ("n_devices", "device count"),
    "lifetime_cost_bound": ("lifetime_cost", "lifetime cost"),
}

MEANINGS: Meanings = {
    # Dimensions
    "scenario": ("1", "operating state: a scenario, an outage, or both"),
    "skipped_outage": ("1", "outage that the plan does not cover"),
    "method": ("1", "method"),
    "devices": ("1", "most new devices allowed"),
    "gamma": ("1/p.u.", "weight of sparsity in reweighted placement"),
    "branch": ("1", "branch with a rating"),
    "generator": ("1", "generator whose set point is a control"),
    "tap": ("1", "transformer whose tap is a control"),
    "shunt": ("1", "switched shunt that is a control"),
    # The plan
    "q_mvar": ("MVAr", "reactive injection; a capacitor's or reactor's at 1 p.u."),
    "placed": ("1", "the plan uses a device here"),
    "n_devices": ("1", "new devices"),
    "size_mvar": ("MVAr", "installed size: the largest output in any state"),
    "installed_mvar": ("MVAr", "sum of the installed sizes"),
    "needed_for": ("1", "state in which the device gives most"),
    "mends_little": ("1", "the device is bought to mend less than 1e-4 p.u."),
    "total_mvar": ("MVAr", "sum of the absolute injections, in the state with the most"),
    "cost": ("currency", "cost of the device"),
    "total_cost": ("currency", "cost of the plan"),
    # Controls
    "v_set_pu": ("p.u.", "voltage set point with the plan"),
    "v_set_before_pu": ("p.u.", "voltage set point without the plan"),
    "tap_position": ("1", "tap position with the plan"),
    "tap_position_before": ("1", "tap position without the plan"),
    "tap_ratio": ("1", "turns ratio with the plan"),
    "tap_ratio_before": ("1", "turns ratio without the plan"),
    "shunt_step": ("1", "step of the shunt with the plan"),
    "shunt_step_before": ("1", "step of the shunt without the plan"),
    "shunt_mvar": ("MVAr", "what the shunt injects at 1 p.u. with the plan"),
    "shunt_before_mvar": ("MVAr", "what the shunt injects at 1 p.u. without the plan"),
    # The problem
    "outage_name": ("1", "equipment that is out, with its buses"),
    "branch_name": ("1", "branch, with its buses"),
    "generator_name": ("1", "generator, with its bus"),
    "tap_name": ("1", "transformer, with its buses"),
    "shunt_name": ("1", "shunt, with its bus"),
    "buses_cut_off": ("1", "number of buses that the outage cuts off"),
    "lost_load_mw": ("MW", "load that the outage cuts off"),
    "banded": ("1", "the band binds: at a load bus, or where the set point is a control"),
    "kind": ("1", "kind of device, empty where there is no candidate"),
    "existing": ("1", "the device is already installed"),
    "q_min_mvar": ("MVAr", "least injection of the candidate"),
    "q_max_mvar": ("MVAr", "greatest injection of the candidate"),
    "step_mvar": ("MVAr", "step of a switched bank"),
    "v_min_pu": ("p.u.", "lower edge of the band"),
    "v_max_pu": ("p.u.", "upper edge of the band"),
    "regulated": ("1", "a source regulates the voltage, so the band does not bind"),
    "energised": ("1", "the bus has a path to a reference"),
    "skip_reason": ("1", "why the outage is not covered"),
    # Voltages
    "v_open_pu": ("p.u.", "open-circuit voltage V*"),
    "v_model_pu": ("p.u.", "voltage that the method's own model predicts"),
    "v_decoupled_pu": ("p.u.", "voltage in the nonlinear decoupled flow"),
    "v_ac_pu": ("p.u.", "voltage in the AC flow with the plan"),
    "v_before_pu": ("p.u.", "voltage in the AC flow without the plan"),
    # Stress and its proof
    "stress": ("1", "stress, max |V/V* - 1|, by the method's own model"),
    "scenario_stress": ("1", "stress in each state"),
    "binding_scenario": ("1", "state that sets the optimum"),
    "stress_decoupled": ("1", "stress in the nonlinear decoupled flow"),
    "stress_floor": ("1", "least stress that the band forces on the bus"),
    "pinned_bus": ("1", "bus whose floor sets the stress, empty if none does"),
    "excess": ("1", "worst stress beyond a bus's own floor"),
    "collapse_index": ("1", "collapse index with the plan"),
    "collapse_index_before": ("1", "collapse index without the plan"),
    "lower_bound": ("1", "proven lower bound on the stress, or on the excess if that is minimised"),
    "cost_bound": ("currency", "proven lower bound on the cost"),
    "devices_bound": ("1", "proven lower bound on the number of new devices"),
    "gap": ("1", "relative gap between the plan and its bound"),
    "least_violating": ("1", "no plan was found that holds the band, and this one violates it least"),
    "model_violation_pu": ("p.u.", "worst violation of the band in the method's own model"),
    "heuristic_excess": ("1", "how far the reweighted plan is above the exact one, as a fraction"),
    "gamma_used": ("1/p.u.", "weight of sparsity that gave the sites"),
    "solver": ("1", "solver"),
    "planned": ("1", "the plan is made for this state; false for an outage that no plan was found to save"),
    # The margin
    "max_load_factor": ("1", "load factor at collapse with the plan, in the worst state"),
    "max_load_factor_before": ("1", "load factor at collapse without the plan, in the worst state"),
    "state_load_factor": ("1", "load factor at collapse in each state with the plan"),
    "state_load_factor_before": ("1", "load factor at collapse in each state without the plan"),
    "limiting_scenario": ("1", "state with the least load factor"),
    "required_load_factor": ("1", "load factor that the state must reach"),
    "margin_met": ("1", "every state reaches the load factor required"),
    "load_factor_bound": ("1", "proven upper bound on the load factor"),
    # Losses and loading
    "losses_mw": ("MW", "losses with the plan, as the mean over the intact states"),
    "losses_before_mw": ("MW", "losses without the plan, as the mean over the intact states"),
    "scenario_losses_mw": ("MW", "losses in each state with the plan"),
    "losses_bound_mw": ("MW", "proven lower bound on the losses"),
    "yearly_saving_mwh": ("MWh/year", "losses saved"),
    "yearly_saving": ("currency/year", "worth of the losses saved"),
    "lifetime_cost": ("currency", "cost of the devices, and of the losses over the years that count"),
    "lifetime_cost_bound": ("currency", "proven lower bound on the lifetime cost"),
    "payback_years": ("year", "cost of the plan over its yearly saving"),
    "loading_percent": ("%", "loading of the branch with the plan, in its worst state"),
    "loading_before_percent": ("%", "loading of the branch without the plan, in its worst state"),
    "loading_scenario": ("1", "state in which the branch is loaded most"),
    "max_loading_percent": ("%", "highest loading with the plan"),
    "max_loading_percent_before": ("%", "highest loading without the plan"),
    "scenario_max_loading_percent": ("%", "highest loading in each state"),
    # Prices, whose units follow the objective
    "mvar_price": ("{}/MVAr", "how much the objective improves with one more MVAr injected here"),
    "v_min_price": ("{}/p.u.", "how much the objective improves as the lower edge of the band is lowered"),
    "v_max_price": ("{}/p.u.", "how much the objective improves as the upper edge of the band is raised"),
    # The AC check
    "secure_ac": ("1", "every state asked for has a stable AC flow within the limits"),
    "scenario_secure_ac": ("1", "secure in each state"),
    "stable_ac": ("1", "the AC flow converged, on the stable branch"),
    "band_violation_pu": ("p.u.", "worst violation of the band in the AC flow"),
    "scenario_band_violation_pu": ("p.u.", "worst violation of the band in each state"),
    "voltage_error_pu": ("p.u.", "worst difference between predicted and AC voltage"),
    "q_limit_excess_mvar": ("MVAr", "how far the generators at the bus are beyond their reactive limits"),
    "generators_beyond_limits": ("1", "generators that the plan leaves beyond their reactive limits"),
    "at_q_limit": ("1", "the generators at the bus sit at a reactive limit"),
}

# These belong to the problem, so a sweep holds them once.
SHARED = (
    *("kind", "existing", "q_min_mvar", "q_max_mvar", "step_mvar", "v_min_pu", "v_max_pu", "regulated", "energised"),
    *("skip_reason", "v_before_pu", "collapse_index_before", "bus_name", "bus_x", "bus_y", "linked_to"),
    *("outage_name", "branch_name", "generator_name", "tap_name", "shunt_name", "lost_load_mw", "banded"),
    *("v_set_before_pu", "tap_position_before", "tap_ratio_before", "shunt_step_before", "shunt_before_mvar"),
    *("losses_before_mw", "loading_before_percent", "max_loading_percent_before", "required_load_factor"),
    *("max_load_factor_before", "state_load_factor_before", "buses_cut_off"),
)


def meanings_for(objective: str) -> Meanings:
    return {name: (units.format(MEASURES[objective].unit), words) for name, (units, words) in MEANINGS.items()}
