"""How a table is fitted: the settings, the plan, the methods, and the weights of samples on a fit."""
