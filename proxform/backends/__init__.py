"""Methods on a ProxForm, and the one controller that runs them. Start at controller/loop.py."""
