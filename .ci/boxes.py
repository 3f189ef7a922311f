"""Boxes on one network, each with its own network namespace, /etc, /var/lib and /dev, and the commands of a page."""

import re
import subprocess
from pathlib import Path

from rig import FARBUS, wait_for

# The box's /etc and /dev are folders of the rig, so that the check can put files there.
MOUNTS = """
set -e
for name in null zero urandom ptmx; do touch $1/dev/$name; mount --bind /dev/$name $1/dev/$name; done
mkdir $1/dev/pts; mount --rbind /dev/pts $1/dev/pts
mount -t tmpfs tmpfs /var/lib; mount -t tmpfs tmpfs /run
mount --rbind $1/dev /dev; mount --bind $1/etc /etc
touch $1/ready; exec sleep infinity
"""
STAND_INS = f'sudo() {{ "$@"; }}; farbus() {{ {FARBUS} "$@"; }}; systemctl() {{ :; }}; set -e; '


def commands(page):
    """Each command of the page, with the box that its block's first line names."""
    blocks = re.findall(r"```sh\n# At ([^:\n]+):\n(.*?)```", Path(page).read_text(), re.DOTALL)
    return [(place, command) for place, block in blocks for command in block.replace("\\\n", "").splitlines()]


class Box:
    def __init__(self, rig, name, hosts=""):
        self.rig, self.name, self.folder, self.node = rig, name, rig.dir / name, None
        for folder in "etc/farbus", "etc/keepalived", "dev":
            (self.folder / folder).mkdir(parents=True)
        (self.folder / "etc/hosts").write_text(hosts)
        for file in "passwd", "group", "nsswitch.conf":
            (self.folder / "etc" / file).write_text(Path("/etc", file).read_text())
        self.pid = rig.start(
            f"{name}-box", ["unshare", "--net", "--mount", "sh", "-c", MOUNTS, "sh", self.folder]
        ).popen.pid
        wait_for(f"the box {name}", (self.folder / "ready").exists)
        self.run("ip link set lo up")

    def inside(self, *argv):
        return ["nsenter", f"--target={self.pid}", "--net", "--mount", f"--wd={Path.cwd()}", *map(str, argv)]

    def attempt(self, command, stdin=""):
        argv = self.inside("bash", "-c", STAND_INS + command)
        return subprocess.run(argv, input=stdin, capture_output=True, text=True, timeout=90)

    def run(self, command, stdin=""):
        done = self.attempt(command, stdin)
        assert done.returncode == 0, f"at {self.name}: {command}: {done.stderr}"
        return done.stdout

    def follow(self, command, stdin=""):
        """Runs a command of a page, and starts the node where the packaged service would start."""
        output = self.run(command, stdin)
        if re.search(r"systemctl start farbus|farbus join", command):
            self.start_node()
        return output

    def start_node(self):
        self.node = self.rig.start(self.name, self.inside(FARBUS, "run"))
        wait_for(f"the node at {self.name}", lambda: self.attempt("farbus status").returncode == 0)

    def plug_in(self, adapter, pty):
        (self.folder / "dev" / adapter).symlink_to(Path(pty).resolve())


class Switch(Box):
    """Its boxes have the interface eth0, and the addresses 192.0.2.N."""

    def __init__(self, rig, names):
        super().__init__(rig, "switch")
        self.hosts = "".join(f"192.0.2.{number} {name}\n" for name, number in names.items())
        self.run("ip link add lan type bridge && ip link set lan up")

    def box(self, name, number):
        box = Box(self.rig, name, self.hosts)
        box.socket = f"port{number}"
        self.run(f"ip link add {box.socket} type veth peer name eth0 netns {box.pid}")
        self.run(f"ip link set {box.socket} master lan up")
        box.run(f"ip address add 192.0.2.{number}/24 dev eth0 && ip link set eth0 up")
        return box
