"""The method `convex`: the relaxation of Bonvin et al. (2017) for branched networks."""
