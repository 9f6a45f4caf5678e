"""Density regression by a mixture of linear regressions whose weights depend on the covariates.

    y_i | s_i = k ~ N(x_iᵀβ_k, σ_k²),    P(s_i = k) = v_k(u_i) Π_{j<k} (1 − v_j(u_i)),    logit v_k(u) = uᵀγ_k,
    β_k ~ N(m, V),    σ_k² ~ InverseWishart(4, D),    γ_k ~ N(0, diagonal).

These are the logit sticks of Ren, Du, Carin and Dunson (2011) and Rigon and Durante (2021). The covariates are not
modelled. m, V and D are learned, under the priors of `extend.build_regressions`. A stick's intercept has the sd 2,
and its slopes the sd `steepness`.

    β_k     coefficients        γ_k     sticks          m, V    base_mean, base_covariance
    σ_k²    covariances         s_i     labels          D       covariance_scale

It is written on `torchbnp.extend` alone, as a user's model would be.
"""
