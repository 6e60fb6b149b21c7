"""The terms in which an atom states its conic form and the scalings of its cone."""
