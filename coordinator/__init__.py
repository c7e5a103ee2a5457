"""The process that sends each round's topology and ticks, and reports convergence.

Internal: users reach it through `consensus-coordinator` and `qconsensus.lab`.
"""
