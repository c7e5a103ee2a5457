"""Turns a program's nested containers of arrays, tensors and tables into arrays, and back.

torch, JAX and the libraries of tables are only ever looked up, never imported.
"""
