"""What a program passes in: nested containers of arrays, tensors and tables. torch and pandas are
only ever looked up, never imported.
"""
