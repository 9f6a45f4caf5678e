"""Repeated curves: a population spline, with each subject's own line and Gaussian process errors.

    y_i(f, t, s) = μ(f) + level_i + slope_i f + e_i(f, t, s),
    cov(e_i, e_i′) = σ_i² [(1 − η) exp(−θ_ti Δt² − θ_si [s ≠ s′] − θ_fi Δf²) + η [same measurement]],
    (log σ_i², log θ_i, level_i, slope_i) ~ N(Bᵀx_i, Σ),    the second differences of μ's coefficients ~ N(0, 1 / λ).

    f, t, s     position, time, side        B       coefficients                η       nugget
    μ           spline                      Σ       held as its whitening       λ       penalty
    the vector of subject i     subjects

Bao, J. (2016). Development and application of Bayesian semiparametric models for dependent data. Doctoral dissertation,
University of South Carolina, Chapter 3.
"""
