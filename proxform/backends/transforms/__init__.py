"""Other forms of a model, on which a method may get on faster. Start at base.py."""
