"""Options that make a command one process of a job across machines."""

import argparse
import os
import socket
import sys
from ipaddress import ip_address

from jaxrec.errors import InputError

_BIND_ADDRESS = "JAX_COORDINATOR_BIND_ADDRESS"


def join_machines(options: argparse.Namespace) -> bool:
    """Joins the job, if there is one, and says whether this is the process that saves."""
    given = options.coordinator, options.processes, options.process
    if given == (None, None, None):
        return True
    if None in given or not 0 <= options.process < options.processes:
        raise InputError(
            "Give --coordinator HOST:PORT, --processes N and --process I together, with 0 ≤ I < N."
        )
    address = os.environ.get(_BIND_ADDRESS) or options.coordinator
    _check_host(options.coordinator, listens=options.process == 0 and address == options.coordinator)
    import jax

    from jaxrec import _devices

    jax.distributed.initialize(*given, coordinator_bind_address=address)
    _devices.connect()
    return options.process == 0


def _check_host(coordinator: str, listens: bool) -> None:
    host, _, port = coordinator.rpartition(":")
    if not (host := host.strip("[]")) or not (port.isascii() and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"--coordinator must be HOST:PORT, as in first-host:5000, not {coordinator!r}.")
    try:
        found = {str(entry[4][0]).partition("%")[0] for entry in socket.getaddrinfo(host, None)}
    except (OSError, UnicodeError):
        if listens:
            raise InputError(
                f"--coordinator names {host}, which cannot be found. Give its IP address."
            ) from None
        return  # the first machine may not be up yet
    if host != "localhost" and host not in found and all(ip_address(each).is_loopback for each in found):
        print(
            f"warning: here {host} means {min(found)}, which is loopback, so no other machine can be reached "
            "by it. That is Debian's default for a machine's own name. Give its network address in "
            f"/etc/hosts, or in --coordinator. To listen elsewhere, set {_BIND_ADDRESS} for process 0.",
            file=sys.stderr,
        )
