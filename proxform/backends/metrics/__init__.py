"""The primal and dual steps of the default PDHG and PDA, and the choice between their kinds."""
