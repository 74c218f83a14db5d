"""A machine to spoil: namespaces whose /usr, /etc and /var are overlays of the real ones, with a
/dev of their own and two users. Of the rest it sees one directory, and not the checkout."""
import select
import subprocess

from .processes import child_of, processes_named
from .tools import PATIENCE, run

FIRST_USER, SECOND_USER = 61001, 61002

# The shell stays as process 1, so everything inside ends when its input is closed.
SET_UP = f"""
shared=$1 layers=$1/.sandbox root=$1/.sandbox/root
mkdir "$layers"
mount -t tmpfs -o mode=755 none "$layers"
mkdir "$root"
mount --bind "$root" "$root"
cd "$root"
mkdir -p dev proc sys run srv tmp old ".$shared"
for name in usr etc var; do
    mkdir -p $name ../$name ../$name.work
    lower=/$name
    [ -z "$2" ] || [ ! -d "$2/$name" ] || lower=$2/$name:$lower
    mount -t overlay -o "lowerdir=$lower,upperdir=../$name,workdir=../$name.work" none $name
done
cp -P /bin /sbin /lib* .
mount --bind "$shared" ".$shared"
mount -t proc none proc
mount -t sysfs -o ro none sys
chmod 1777 tmp
mknod -m 666 dev/null c 1 3
mknod -m 666 dev/urandom c 1 9
mknod -m 666 dev/fuse c 10 229
ln -s /proc/self/fd dev/fd
pivot_root . old
umount -l /old
rm -f /etc/fstab /etc/fuse.conf /etc/passwd /etc/group /var/lib/dpkg/statoverride
touch /etc/fstab /etc/fuse.conf
for user in root:0 first:{FIRST_USER} second:{SECOND_USER}; do
    echo "${{user%:*}}:x:${{user#*:}}:${{user#*:}}::/:/bin/sh" >>/etc/passwd
    echo "${{user%:*}}:x:${{user#*:}}:" >>/etc/group
done
echo ready
read -r || true
"""


class Sandbox:
    """`shared` has the same path inside, and commands start in it. The usr directory of
    `installed` is laid over the real one."""

    def __init__(self, shared, installed=""):
        self.shared = shared
        self.holder = subprocess.Popen(
            ["unshare", "--mount", "--net", "--pid", "--fork", "--kill-child",
             "bash", "-euc", SET_UP, "-", shared, installed],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.init = None

    def __enter__(self):
        output = self.holder.stdout
        if not (select.select([output], [], [], PATIENCE)[0] and output.readline()):
            self.__exit__()
            raise AssertionError("the sandbox did not start")
        self.init = child_of(self.holder)
        return self

    def __exit__(self, *_):
        try:
            self.holder.communicate(timeout=PATIENCE)
        finally:
            self.holder.kill()

    def command(self, *words, user=0, env=None):
        """The command line that runs `words` inside, with an environment of its own."""
        variables = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin", **(env or {})}
        return [str(word) for word in (
            "nsenter", "--target", self.init, "--mount", "--net", "--pid", "--setuid", user,
            "--setgid", user, "env", "--ignore-environment", "--chdir", self.shared,
            *(f"{name}={value}" for name, value in variables.items()), *words)]

    def run(self, *words, user=0, env=None, **options):
        return run(*self.command(*words, user=user, env=env), **options)

    def shell(self, script, **options):
        """The output of a script, every command of which must succeed."""
        return self.run("bash", "-euo", "pipefail", "-c", script, **options).stdout

    def write(self, path, text):
        self.run("install", "-Dm644", "/dev/fd/0", path, input=text)

    def mount_options(self, point):
        """Those of the mount at `point`; none if there is no mount."""
        listed = self.run("findmnt", "-no", "OPTIONS", "-M", point, status=None).stdout
        return set(listed.replace(",", " ").split())

    def processes(self, name):
        """The ids, inside, of the live processes of that name."""
        return processes_named(name, f"/proc/{self.init}/root/proc")
