"""Whether a file can have come only from this user. Whoever writes a cached program can run code as its reader."""

import os
import stat
import sys
from functools import cache


def is_private(status: os.stat_result) -> bool:
    """Whether none but this user and the administrator can write to a file or folder."""
    if sys.platform == "win32":
        return True  # its modes say nothing of other users, and a user's profile is closed to them
    if status.st_uid not in (os.geteuid(), 0) or status.st_mode & stat.S_IWOTH:
        return False
    return not status.st_mode & stat.S_IWGRP or _is_own_group(status.st_gid)


@cache
def _is_own_group(number: int) -> bool:
    """Many systems give each user a group of their own, and let it write to all that they make."""
    import grp
    import pwd

    try:
        group, user = grp.getgrgid(number), pwd.getpwuid(os.geteuid())
    except KeyError:
        return False
    return group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}
