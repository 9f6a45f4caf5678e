"""The mixed model with several grouping factors, a latent response, or Dirichlet process effects of any dimension.

    z_i = x_iᵀβ + Σ_f u_{fi}ᵀ b_{f, g_f(i)} + e_i,

where factor f puts row i in group g_f(i). The response is z_i itself, an interval that holds it, or the level between
whose cut-offs it lies; then e_i is standard normal and the first cut-off is 0.
"""
