"""The proximal distance algorithm: our default, the published one, and both on nonconvex sets."""
