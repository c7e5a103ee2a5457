"""Us beside DISROPT, plain MPI, a bare pyzmq loop, tvopt and scipy: `make benchmark`."""
