"""Standing in for a user who cannot write. Permissions would not do, since they do not bind the superuser."""

import os


def writing_only_in(*folders):
    """The first lines of a script that may make files and folders nowhere else."""
    return f"""
import os, sys

def refuse(event, arguments):
    is_write = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR) and not isinstance(arguments[0], int)
    if is_write or event == "os.mkdir":
        if not os.path.abspath(arguments[0]).startswith({(os.devnull, *map(os.fspath, folders))}):
            raise PermissionError(13, "Permission denied", arguments[0])

sys.addaudithook(refuse)
"""
