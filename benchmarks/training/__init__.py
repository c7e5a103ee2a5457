"""A Team on real data: whether it learns, how fast it is, and a real model through faults."""
