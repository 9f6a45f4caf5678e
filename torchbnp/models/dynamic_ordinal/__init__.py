"""An ordinal response and its covariates in repeated surveys, under a dependent Dirichlet process.

    (x, z)_ti ~ Σ_k w_kt N(μ_kt, Σ_k),    y_ti = j if γ_{j−1} < z_ti ≤ γ_j,
    w_kt = (1 − β_kt) Π_{l<k} β_lt,    β_kt = exp(−(ζ_k² + η_kt²) / 2α),
    ζ_k ~ N(0, 1),    η_kt ~ N(φ η_k,t−1, 1 − φ²),
    μ_kt ~ N(m + Θ μ_k,t−1, V),    Σ_k ~ InverseWishart(ν, D).

    α       concentration           m       atom_intercept          γ       cutoffs
    φ       weight_persistence      Θ       atom_persistence        ν       covariance_df
    ζ, η    shared, paths           V       innovation_covariance   D       covariance_scale
    w       log_weights             μ, Σ    means, covariances

With `sampling_unit`, each haul adds a vector b ~ N(0, Ω) to the means of its fish; see `hauls`.

DeYoreo, M. and Kottas, A. (2018). Modeling for dynamic ordinal regression relationships: an application to estimating
maturity of rockfish in California. Journal of the American Statistical Association 113, 68–80.
"""
