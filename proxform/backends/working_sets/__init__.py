"""Runs on the entries and rows that are not at rest. Start at stages.py."""
