"""What a program passes in: nested containers of arrays, tensors and tables.

torch, JAX and the libraries of tables are only ever looked up, never imported.
"""
