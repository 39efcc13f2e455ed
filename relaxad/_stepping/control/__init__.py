"""Step control: fixed steps, adaptive steps, and the controllers that size those."""
