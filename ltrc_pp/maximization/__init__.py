"""A whole fit: its starts, EM, the quasi-Newton finish, and the choice of its accuracy."""
