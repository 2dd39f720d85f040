"""Two real processes on this machine."""

import socket


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def pair_flags():
    """The flags of the leader and of the follower, with one device each."""
    shared = ["--devices=1", "--processes=2", f"--coordinator=127.0.0.1:{free_port()}"]
    return [[*shared, f"--process_index={index}"] for index in range(2)]
