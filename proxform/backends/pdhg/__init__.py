"""The primal-dual hybrid gradient method: our default, and the published variants."""
