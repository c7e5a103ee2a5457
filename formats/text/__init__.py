"""This package turns a file into bytes, text, a table or an array, whatever the file is for."""
