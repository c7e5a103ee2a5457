"""Binary files as bytes."""

import io
import zipfile

import openpyxl


def saved(save, *arrays, **named):
    save(stream := io.BytesIO(), *arrays, **named)
    return stream.getvalue()


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return saved(book.save)


def edited(archive, old, new):
    """A zip archive with some bytes replaced in its members."""
    source, stream = zipfile.ZipFile(io.BytesIO(archive)), io.BytesIO()
    with zipfile.ZipFile(stream, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return stream.getvalue()


def renamed(archive, old, new):
    """A zip archive in which a part of its members' names is another, and so are references."""
    source, stream = (
        zipfile.ZipFile(io.BytesIO(edited(archive, old.encode(), new.encode()))),
        io.BytesIO(),
    )
    with zipfile.ZipFile(stream, "w") as target:
        for name in source.namelist():
            target.writestr(name.replace(old, new), source.read(name))
    return stream.getvalue()
