"""pf.conflicts. Start at search.py."""
