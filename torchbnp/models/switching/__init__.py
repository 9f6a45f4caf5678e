"""Regression that switches between regimes, each a Dirichlet process mixture.

    P(h_t = s | h_{t−1} = r) = Q_rs,    Q_r ~ Dirichlet(λ_r),
    (x_t, y_t) | h_t = r ~ Σ_k w_rk N(μ_rk, Σ_rk),    μ_rk ~ N(m_r, V_r),    Σ_rk ~ InverseWishart(ν, S_r),
    u_t | h_t = r ~ N(external mean_r, external covariance_r).

The weights w_r have concentration α_r. The regression in a regime is the conditional of y given x.

    h_t     path                    α_r         concentration                   u_t     external
    Q       transitions             m_r, V_r    base_mean, base_covariance      λ       priors.transitions
    μ, Σ    means, covariances      S_r         covariance_scale

Taddy, M. A. and Kottas, A. (2009). Markov switching Dirichlet process mixture regression. Bayesian Analysis 4, 793–816.
"""
