"""Updates of a mixture's weights given how many rows each component has, and of particles' weights."""
