"""A guard that keeps a process from every address but the loopback ones.

It is an audit hook, so it sees each socket of each library, on every thread, before the call is
made. A refusal is also noted, because the caller might swallow the error.
"""

import ipaddress
import os
import socket
import sys

refused = []


def is_local(host):
    host = host.decode() if isinstance(host, bytes) else host
    if host in (None, "", "localhost"):
        return True
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def check(event, arguments):
    if event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = None if arguments[0] == socket.gethostname() else arguments[0]
    elif event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    else:
        return
    if not is_local(host):
        refused.append(host)
        raise PermissionError(f"Tests may reach only the loopback addresses, not {host!r}.")


def install():
    os.environ["no_proxy"] = "*"
    sys.addaudithook(check)
