"""Machines for a test: network namespaces that share a bridge, and reach nothing else."""

import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest


def sh(command, **options):
    subprocess.run(command, shell=True, check=True, text=True, **options)


@contextmanager
def namespaces(hosts):
    """The name of each host's namespace. Their addresses count up from 192.0.2.1."""
    if os.geteuid() != 0 or not (shutil.which("ip") and shutil.which("nft")):
        pytest.skip("network namespaces need root, iproute2 and nftables")
    prefix = f"dadp{os.urandom(4).hex()}"
    spaces = {host: prefix + host for host in ["switch", *hosts]}
    if subprocess.run(["ip", "netns", "add", spaces["switch"]], check=False).returncode:
        pytest.skip("this machine does not allow network namespaces")
    try:
        switch = f"ip -n {spaces['switch']} link"
        sh(f"{switch} add br0 up type bridge")
        for number, host in enumerate(hosts, 1):
            own = f"ip -n {spaces[host]}"
            sh(f"ip netns add {spaces[host]}")
            sh(f"{switch} add {host} up master br0 type veth peer name eth0 netns {spaces[host]}")
            sh(f"{own} addr add 192.0.2.{number}/24 dev eth0 && {own} link set eth0 up")
        yield spaces
    finally:
        for space in spaces.values():
            subprocess.run(["ip", "netns", "delete", space], check=False)
