"""What users touch: the solver names, sets, reports, explanations and comparisons."""
