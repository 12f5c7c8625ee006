"""The primal-dual interior-point method, for models with nothing to cut."""
