"""Factor tables: `BayesianNMF` and `fit`, with their labels, groups and missing cells."""
