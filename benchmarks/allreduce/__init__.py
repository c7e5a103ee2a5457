"""A blind `average` beside Open MPI's Allreduce and torch's gloo."""
