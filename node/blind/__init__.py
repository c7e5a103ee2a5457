"""A node under a blind coordinator: it makes calls with its neighbours alone."""
