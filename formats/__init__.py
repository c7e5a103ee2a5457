"""Users' files. `catalog.py` has the one table of formats.

A reader accepts a file only if its reading explains every row and column. Otherwise it refuses,
shows the line, says what it could be, and names the option that settles it. `File.account` says in
one line what it took.
"""
