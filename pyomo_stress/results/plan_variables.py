"""The units and the meaning of every variable that a plan, or a sweep of plans, can hold."""

from pyomo_stress.results.schema import Meanings

MEANINGS: Meanings = {
    # Dimensions
    "scenario": ("1", "operating state: a scenario, an outage, or both"),
    "skipped_outage": ("1", "outage that the plan does not cover"),
    "method": ("1", "method"),
    "devices": ("1", "most new devices allowed"),
    "gamma": ("1/p.u.", "weight of sparsity in reweighted placement"),
    # The plan
    "q_mvar": ("MVAr", "reactive injection; a capacitor's or reactor's at 1 p.u."),
    "placed": ("1", "the plan uses a device here"),
    "n_devices": ("1", "new devices"),
    "size_mvar": ("MVAr", "installed size: the largest output in any state"),
    "total_mvar": ("MVAr", "sum of the absolute injections, in the state with the most"),
    "cost": ("currency", "cost of the device"),
    "total_cost": ("currency", "cost of the plan"),
    # The problem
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
    # The AC check
    "secure_ac": ("1", "the AC flow converged, on the stable branch, inside the band"),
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
)
