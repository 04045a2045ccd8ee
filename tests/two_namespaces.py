"""Runs a command on two MPI ranks that can reach each other only by TCP, over a link that this script makes.

Start it in a new network namespace, which has no route to anywhere:

    unshare --user --map-root-user --net python two_namespaces.py MPIEXEC COMMAND...

Rank 0 stays in that namespace, and rank 1 gets a second one. A veth pair joins the two, and all of it goes when the
script ends. The last line of its output is JSON, with what rank 0's end of the link has counted.
"""

import json
import os
import subprocess
import sys

REFUSED = 77  # the exit status if the system does not allow the link
LINK = "ranks"  # the name of the link's end in each namespace
ADDRESSES = "192.0.2.1/30", "192.0.2.2/30"
ONLY_TCP = {
    "MPIR_CVAR_NOLOCAL": "1",  # MPICH takes the ranks for two machines, so they share no memory
    "MPIR_CVAR_CH4_NETMOD": "ofi",  # UCX looks for devices in /sys, which does not show a new namespace's
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": LINK,
}


def refuse(reason):
    print(reason, file=sys.stderr)
    sys.exit(REFUSED)


def ip(words, inside=()):
    done = subprocess.run([*inside, "ip", *words.split()], capture_output=True, text=True)
    if done.returncode:
        refuse(f"ip {words}: {done.stderr}")
    return done.stdout


def main(mpiexec, *command):
    links = json.loads(ip("-json link show"))
    if any("UP" in link["flags"] for link in links):
        sys.exit("this changes the network, so start it in a new namespace of its own")
    # This process holds the second namespace, from when it prints a line until its input is closed.
    holding = ["unshare", "--net", "sh", "-c", "echo ready && cat"]
    with subprocess.Popen(holding, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        if not holder.stdout.readline():
            refuse("no second network namespace")
        second = ["nsenter", f"--target={holder.pid}", "--net"]
        ip(f"link add {LINK} type veth peer name {LINK} netns {holder.pid}")
        for inside, address in zip([(), second], ADDRESSES, strict=True):
            ip(f"address add {address} dev {LINK}", inside)
            ip(f"link set {LINK} up", inside)
            ip("link set lo up", inside)
        launcher = [mpiexec, "-launcher", "fork", "-hosts", "127.0.0.1", "-localhost", "127.0.0.1"]
        ranks = ["-n", "1", *command, ":", "-n", "1", *second, *command]
        done = subprocess.run([*launcher, *ranks], env=os.environ | ONLY_TCP | {"MPIEXEC_TIMEOUT": "240"})
        print(json.dumps(json.loads(ip(f"-json -statistics link show {LINK}"))[0]["stats64"]))
    return done.returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
