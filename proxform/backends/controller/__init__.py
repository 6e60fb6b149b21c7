"""The one loop, and the one function that decides what it does next. Start at loop.py."""
