"""The mean-constrained finite mixture on its own, as a density model.

    y_i − mean ~ Σ_j π_j N(μ_j, Σ_j),    π_j ∝ (1 − q)^j for j = 1, …, J,
    π_j μ_j = z_j − z_{j−1},    z_0 = z_J = 0,    z_j ~ N(0, Ω).

The sum of the π_j μ_j telescopes to zero. The updates are in `zero_mean.constrained`.

    J       components          z_j     free_moments        μ, Σ    means, covariances
    q       probability         Ω       spread              π       log_weights

Bao, J. (2016). Development and application of Bayesian semiparametric models for dependent data. Doctoral dissertation,
University of South Carolina, Chapter 4.
"""
