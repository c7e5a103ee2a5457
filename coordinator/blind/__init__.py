"""The coordinator that sees no value: it says who is in, and who talks to whom."""
