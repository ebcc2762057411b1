"""From a Pyomo instance to vectorised CasADi functions: terms, their shapes, and the program that sums them."""
