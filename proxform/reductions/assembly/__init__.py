"""The pieces put together as a form, and the way back to their duals."""
