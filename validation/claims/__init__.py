"""A module for each result of the paper. Each has `check(suite)`."""

from validation.claims import (
    admm_convergence,
    agreement,
    custom_faces,
    face_density,
    face_dimension,
    face_frequencies,
    full_support,
    gaussians,
    group_sparsity,
    hierarchical,
    operators,
    prior_scaling,
    proof,
    quarter_disc,
    smoothness,
    source_condition,
    subdifferential,
)

MODULES = {
    module.__name__.rpartition(".")[2]: module
    for module in (
        proof,
        operators,
        gaussians,
        full_support,
        smoothness,
        quarter_disc,
        group_sparsity,
        face_frequencies,
        custom_faces,
        subdifferential,
        face_density,
        source_condition,
        prior_scaling,
        face_dimension,
        hierarchical,
        agreement,
        admm_convergence,
    )
}
