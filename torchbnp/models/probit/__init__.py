"""Several ordinal, binary or continuous outcomes, through correlated latent normals.

    y_ij = l if γ_j,l−1 < z_ij ≤ γ_jl,
    parametric:  z_i ~ N(X_i β, Σ),                 with the outer cut-offs at 0 and 1 and the inner ones free,
    mixture:     z_i ~ Σ_k w_k N(X_i β_k, Σ_k),     with all the cut-offs fixed,
    β ~ Normal,    Σ ~ InverseWishart.

    β       coefficients, held as the atoms' means      γ       cutoffs
    Σ       covariances, held as their whitening        z       members.values
    w       log_weights

`kernel` samples the parametric model, `table_kernel` a mixture on a two-way table, and `components.mixture_kernel` any
other mixture.

Bao, J. (2016). Development and application of Bayesian semiparametric models for dependent data. Doctoral dissertation,
University of South Carolina, Chapter 2.
"""
