"""Side-by-side benchmarks: hydro-opt against published results and a genetic algorithm."""
