"""Parameters that a script brings from IPOPT or SciPy."""

from __future__ import annotations

import logging
from collections.abc import Callable, Collection, Mapping
from numbers import Real
from typing import Any

from .errors import OptionError
from .ranks import is_root

logger = logging.getLogger("fenics_solo")


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _is_loud(level: Any) -> Any:
    return level > 0 if isinstance(level, int) else level


def _named(option: str, names: str, convert: Callable[[Any], Any] = lambda v: v) -> dict[str, Any]:
    return dict.fromkeys(names.split(), (option, convert))


MEANINGS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    **_named("max_iterations", "maximum_iterations max_iter maxiter"),
    **_named("max_evaluations", "maxfev maxfun max_nfev"),
    **_named("max_time", "max_cpu_time max_wall_time"),
    **_named("gain_tolerance", "tol tolerance acceptable_tol ftol fatol"),
    **_named("constraint_tolerance", "constr_viol_tol catol feasibility_tol"),
    **_named("maximize", "obj_scaling_factor", lambda factor: bool(factor < 0) or None),
    **_named("progress", "print_level disp verbose", _is_loud),
    **_named(
        "progress", "iprint", lambda level: _is_loud(level + 1 if isinstance(level, int) else level)
    ),
}
IGNORED = _words("""
    accept_after_max_steps accept_every_trial_step acceptable_compl_inf_tol
    acceptable_constr_viol_tol acceptable_dual_inf_tol acceptable_iter acceptable_obj_change_tol
    adaptive_mu_globalization alpha_for_y barrier_tol_factor bound_frac bound_mult_init_method
    bound_mult_init_val bound_push bound_relax_factor check_derivatives_for_naninf compl_inf_tol
    constr_mult_init_max corrector_type derivative_test derivative_test_perturbation
    derivative_test_print_all derivative_test_tol diverging_iterates_tol dual_inf_tol
    expect_infeasible_problem file_print_level fixed_variable_treatment gradient_approximation
    hessian_approximation hessian_constant honor_original_bounds hsllib inf_pr_output
    jac_c_constant jac_d_constant jacobian_approximation limited_memory_initialization
    limited_memory_max_history limited_memory_max_skipping limited_memory_update_type
    line_search_method linear_scaling_on_demand linear_solver linear_system_scaling max_soc
    mehrotra_algorithm mu_init mu_linear_decrease_factor mu_max mu_min mu_oracle mu_strategy
    mu_superlinear_decrease_power mu_target nlp_scaling_max_gradient
    nlp_scaling_method nlp_scaling_min_value output_file
    print_frequency_iter print_frequency_time print_info_string
    print_timing_statistics print_user_options recalc_y recalc_y_feas_tol
    required_infeasibility_reduction sb slack_bound_frac slack_bound_push start_with_resto
    tiny_step_tol warm_start_bound_frac warm_start_bound_push warm_start_init_point
    warm_start_mult_bound_push watchdog_shortened_iter_trigger

    accuracy adaptive barrier_tol c1 c2 direc eps eta factorization_method factr final_tr_radius
    finite_diff_rel_step gtol hess_inv0 initial_barrier_parameter initial_barrier_tolerance
    initial_constr_penalty initial_simplex initial_tr_radius initial_trust_radius m maxCGit maxcor
    maxls max_trust_radius method minfev norm offset pgtol rescale return_all rhobeg rhoend scale
    sparse_jacobian stepmx xatol xrtol xtol
""")
# Values of these would change the problem, in ways that are not followed.
_HARMLESS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "obj_scaling_factor": (lambda v: isinstance(v, Real) and v != 0, "give a number other than 0"),
    "nlp_lower_bound_inf": (
        lambda v: isinstance(v, Real) and float(v) <= -1e19,
        "write -inf in the bounds",
    ),
    "nlp_upper_bound_inf": (
        lambda v: isinstance(v, Real) and float(v) >= 1e19,
        "write inf in the bounds",
    ),
    "option_file_name": (lambda v: not v, "give the file's options here"),
}
_LINEAR_SOLVERS = ("ma27_", "ma57_", "ma77_", "ma86_", "ma97_", "mumps_", "pardiso_", "spral_")


def is_foreign(name: object) -> bool:
    return name in {*MEANINGS, *IGNORED, *_HARMLESS} or str(name).startswith(_LINEAR_SOLVERS)


def translated(given: Mapping[str, Any], allowed: Collection[str]) -> dict[str, Any]:
    """`given` in our own names, which win. One logged line says what became of the others."""
    for name, (is_harmless, remedy) in _HARMLESS.items():
        if name in given and not is_harmless(given[name]):
            raise OptionError(f"{name}={given[name]!r} could change the problem: {remedy}.")
    ours = {name: value for name, value in given.items() if not is_foreign(name)}
    taken: dict[str, tuple[str, Any]] = {}
    # IPOPT stops at `acceptable_tol` only when `tol` is out of reach.
    for name in sorted(given.keys() & MEANINGS.keys(), key=lambda n: (n == "acceptable_tol", n)):
        option, convert = MEANINGS[name]
        value = convert(given[name])
        if isinstance(value, float) and option in ("max_iterations", "max_evaluations"):
            value = int(value) if value.is_integer() else value
        switched_off = value is None or (option.endswith("tolerance") and value == 0)
        if option in allowed and option not in ours and not switched_off:
            taken.setdefault(option, (name, value))
    used = {name for name, _ in taken.values()}
    said = [
        f"{name} is taken as {option}={value!r}" + ", a batch each" * (option == "max_iterations")
        for option, (name, value) in taken.items()
    ]
    if ignored := [name for name in given if is_foreign(name) and name not in used]:
        said.append(f"ignored: {', '.join(ignored)}")
    if said and is_root():
        logger.warning("Parameters for another solver: %s.", "; ".join(said))
    return ours | {option: value for option, (_, value) in taken.items()}
