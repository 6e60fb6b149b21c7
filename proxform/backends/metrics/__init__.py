"""The primal and dual steps of the default PDHG and PDA, without a factor and with one."""
