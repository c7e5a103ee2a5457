"""The blind coordinator sees no value. It says who is in, and who talks to whom."""
