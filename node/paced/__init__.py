"""A node under a paced coordinator: it runs the rounds that it is granted."""
