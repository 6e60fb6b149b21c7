"""The Newton finish of the default PDHG and PDA. Start at finish.py."""
