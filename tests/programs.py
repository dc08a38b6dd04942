"""A tiny model for each of the twelve tuned programs."""

from tests.support import contract

FOLDERS = {
    "spatial_linear": "spatial_linear",
    "spatial_areal": "spatial_linear",
    "spatial_censored": "spatial_linear",
    "spatial_glm": "spatial_glm",
    "joint_counts": "joint_counts",
    "space_time_counts": "space_time_counts",
    "advection_diffusion": "advection_diffusion",
    "wavelet_dynamics": "wavelet_dynamics",
    "moving_knot_dynamics": "moving_knot_dynamics",
    "condition_index": "condition_index",
    "ordinal_abundance": "ordinal_abundance",
    "land_use_mixture": "land_use_mixture",
}


def tiny(program, **options):
    tests = contract(FOLDERS[program])
    table = tests.table()
    if program == "spatial_areal":
        table = table.drop_duplicates(["x", "y"])
        options = {"covariance": "car", "graph": "voronoi", "random": (), "partition": None} | options
    if program == "spatial_censored":
        limit = table["lead"].quantile(0.15)
        table = table.assign(below=table["lead"] < limit, lead=table["lead"].clip(lower=limit))
        options = {"censored": "below"} | options
    model = tests.build(table, **options)
    assert model._program_name == program
    return model
