"""``inertia-swing``: each metered machine's kinetic energy from ambient data, with no model."""
