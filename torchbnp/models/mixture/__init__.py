"""Infinite mixtures under any truncated weights, by blocked Gibbs or adaptive truncation.

    y_i | s_i ~ N(μ_{s_i}, Σ_{s_i}),    P(s_i = k) = w_k,    w_k = v_k Π_{l<k} (1 − v_l),    v_k ~ Beta(a_k, b_k),
    μ_k ~ N(m, V) or N(m, Σ_k / κ),    Σ_k ~ InverseWishart(ν, D).

The Pitman–Yor process has a_k = 1 − d and b_k = M + k d, and the Dirichlet process d = 0. Other weights are normalised
jumps. An ordinal, rounded or censored value is an interval that holds a latent y.

    M, d        concentration, discount         s_i     labels
    w_k         log_weights                     m, V    base_mean, base_covariance
    μ_k, Σ_k    means, covariances              κ, D    shrinkage, covariance_scale
    N           truncation, or level

The sweep is in `components.mixture_kernel`, since the probit model shares it, and its fused form in `passes`. A
fit holds its `atoms` and its `clustering`, to which it leaves the work.

Griffin, J. E. (2016). An adaptive truncation method for inference in Bayesian nonparametric models. Statistics and
Computing 26, 423–441.
"""
