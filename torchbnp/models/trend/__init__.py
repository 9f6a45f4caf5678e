"""A random-walk trend with mixture increments, plus a stationary process with a mixture transition density.

    y_t = μ_t + e_t,    μ_t − μ_{t−1} ~ Σ_k w_k N(m_k, aσ²),    m_k ~ N(0, (1 − a)σ²),
    (e_{t−1}, e_t) ~ Σ_k w′_k N((m′_k, m′_k), a′σ′² [[1, ρ_k], [ρ_k, 1]]),    ρ_k ~ U(−1, 1),

with Dirichlet process weights, and the second mixture centred on its own mean.

    μ_t     trend           a               smoothness          unprimed    increments
    e_t     noise           log aσ²         within              primed      stationary
    ρ_k     correlations    log (1 − a)σ²   between

Griffin, J. E. (2016). An adaptive truncation method for inference in Bayesian nonparametric models. Statistics and
Computing 26, 423–441, Section 5.3.
"""
