"""What is known of the programs that earlier releases exported."""

from pystaneco.engine.program import Program

_FINGERPRINTS = """
    b90a634545e2 4222005da8fb 716856bf028d b1f8355d72db 347af0b96c53 63bd7d05c452 9cc520e507e2 63c781995fbe
    bd92d95f643d bebf69b8c558 fb789f5a690c fa8afd295105 839203841e44 578ffb195ace 266dc524dce5 5962f95732d0
    3cc298bb4d25 5920dfd3af39 e251a5eb2355 aec66465f324 fdd74a4d210e
"""


def is_unchanged(program: Program) -> bool:
    """Whether a program is as an earlier release exported it."""
    return program.fingerprint in _FINGERPRINTS.split()


# The variables of the programs from before there were outputs. In a copy of one, any other is the user's.
VARIABLES = {
    "advection_diffusion": """
        scaled_advection log_diffusion soft_observation_variance log_process_variance log_process_range
        log_initial_range advection_noise diffusion_noise advection diffusion observation_variance
        process_variance process_range initial_range advection_variation diffusion_variation
    """,
    "condition_index": """
        unit_beta unit_sill effective_range level slope free_variance gap z threshold noise_sd middle size
        loading intercept sill beta field
    """,
    "joint_counts": """
        beta gamma smooth_sd smooth_raw variance correlation_root shape smooth_coefficient count_coefficient
        zero_coefficient correlation
    """,
    "land_use_mixture": """
        baseline trend_variance season_variance trend season effect_variance noise_variance autocorrelation
        class_log_likelihood
    """,
    "moving_knot_dynamics": """
        field_mean observation_variance process_variance process_range persistence deviation knot_variance
        knot_persistence knot_radius walk_variance drift knot
    """,
    "ordinal_abundance": """
        global local unbounded beta cut_from_zero spatial_variance excess unit_field
    """,
    "space_time_counts": """
        averaged_beta averaged_gamma surface_coefficient soft_variance zero_variance smooth_sd smooth_raw
        variance beta steepening gamma smooth_coefficient count_coefficient zero_coefficient
    """,
    "spatial_linear": """
        log_partial_sill log_range soft_nugget soft_variance angle logit_ratio partial_sill range nugget
        rotation ratio group_variance gram log_det beta beta_covariance
    """,
    "wavelet_dynamics": """
        field_mean observation_raw scale_raw autocorrelation partial_autocorrelation process_raw persistence
        deviation missing_pixel observation_variance scale_variance process_variance
    """,
}
