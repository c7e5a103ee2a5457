"""Readers for users' files of graphs, values, traces and positions. `catalog.py` lists the formats.

A reader accepts a file only if its reading explains every row and column. Otherwise it refuses,
shows the line, says what it could be, and names the option that settles it. `File.account` tells
the user in one line how the file was read.
"""
