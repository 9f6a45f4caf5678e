"""The regression core: a predictor that is a sum of terms, and a family that turns it into a likelihood.

    y_i ~ family(η_i),    η = X u,    u = (u_1, …, u_T),    u_t ~ N(m_t, σ_t² R_t),    σ_t ~ half-normal.

The `effects` u_t of a term are its coefficients, the heights of its spline, or the values of its periods or groups. R_t
is the identity, or the correlation of an AR(1) series. The mean m_t is 0, unless the term is a Dirichlet process
mixture, whose effects each lie about the atom of their label.

Latent variables mix badly where a probability is near 0 or 1, so the sampler uses none:

1. In warm-up it fits a quadratic to each row's log likelihood, and then freezes it.
2. Given the scales, that makes all the effects jointly normal. Write them as that normal's mean plus its root times a
   vector e, the `white` effects. Were the quadratic exact, e would be N(0, I) whatever the scales.
3. Each scale moves with e held, so that the effects follow it.
4. e moves by Hamiltonian steps that rotate exactly under N(0, I), and are kicked by what the quadratic misses.

Every move is accepted on the exact posterior, so a poor quadratic costs time and never accuracy.

`terms` and `families` describe a regression, and `kernel.RegressionKernel.of` makes its sampler. `moves` has the plain
updates, and the `fused` files make the same draws in one launch on a CPU or a GPU. `fitted` predicts from the draws.
"""
