"""nvheap as a part of the system, in a sandbox: mount(8), fstab, fsck(8), the systemd unit, syslog,
and a user without privileges."""
import configparser
import contextlib
import json
import re
import shlex
import socket
import subprocess

import pytest

from support import PATIENCE, ROOT, assert_clean, nvheap_json, wait_until
from support.damage import overwrite
from support.sandbox import FIRST_USER, SECOND_USER, Sandbox

pytestmark = pytest.mark.unsanitized

# Stores through a mapping, never syncs, and keeps the mapping until its input ends.
MAPPER = """
import mmap, sys
with open(sys.argv[1], "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
    mapping[:6] = b"stored"
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def machine(tmp_path, installed):
    (tmp_path / "mnt").mkdir()
    with Sandbox(tmp_path, installed.parent) as sandbox:
        yield sandbox


@pytest.fixture
def point(tmp_path):
    return tmp_path / "mnt"


@contextlib.contextmanager
def background(machine, *words, **options):
    """Runs a command that prints a line once it is ready, and ends with its input."""
    with subprocess.Popen(machine.command(*words, **options), stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE) as process:
        assert process.stdout.readline()
        yield process


def holding(machine, redirection, **options):
    return background(machine, "sh", "-c", f"exec 3{redirection} && echo && read line", **options)


def mapping(machine, path, **options):
    return background(machine, "python3", "-S", "-c", MAPPER, path, **options)


def await_end(machine):
    wait_until(lambda: not machine.processes("nvheap") + machine.processes("nvheap-guard"),
               "the daemon to end")


def listen(path):
    listener = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    listener.bind(str(path))
    listener.settimeout(PATIENCE)
    return listener


# ---- mount(8) and umount(8)

@pytest.mark.parametrize("command", ["mount -t nvheap", "mount -t fuse.nvheap", "mount.fuse3"])
def test_mount_makes_a_heap_and_umount_waits_for_it_to_close(machine, heap_path, point, command):
    ending = "-t fuse.nvheap" if command == "mount.fuse3" else ""
    assert machine.shell(f"""
        {command} {heap_path} mnt {ending}
        findmnt -rno SOURCE,FSTYPE mnt
        head -c 4M /dev/urandom >data
        cp data mnt
        umount mnt
        nvheap-fsck -y data.heap >/dev/null
        {command} {heap_path} mnt {ending} -o ro
        cmp data mnt/data
        umount mnt""").split() == [str(heap_path), "fuse.nvheap"]
    assert not machine.processes("nvheap") and not machine.mount_options(point)


def test_usual_options_take_effect_or_are_accepted(machine, point):
    usual = {"rw", "noatime", "default_permissions", "user_id=0", "group_id=0"}
    for options, added in {
        "defaults": set(),
        "nosuid,nodev,noexec,allow_other": {"nosuid", "nodev", "noexec", "allow_other"},
        "ro,suid,nodev": {"ro", "nodev"},
        "user,exec": {"nosuid", "nodev"},
        "nofail,_netdev,noauto,async,x-systemd.automount,x-systemd.requires=a.mount,comment=b,"
        "nodiratime,strictatime,lazytime,silent,iversion,nodirect,sparse,durability=disk": set(),
    }.items():
        machine.shell(f"mount -t nvheap -o {options} data.heap mnt")
        assert machine.mount_options(point) == (usual - {"rw" if "ro" in added else ""}) | added
        machine.shell("umount mnt")


def test_failed_and_faked_mounts_leave_nothing(machine, heap_path, point):
    def mount(*options, heap=heap_path, status):
        return machine.run("mount", "-t", "nvheap", *options, heap, point, status=status).stderr

    assert '"unheard-of"' in mount("-o", "unheard-of", status=1)
    for option in "sync", "dirsync", "auto_unmount":
        assert f'"{option}" is not supported' in mount("-so", option, status=1)
    assert "/etc" in mount(heap="/etc", status=32)
    mount("--fake", status=0)
    machine.run("mount", "--fake", "-t", "fuse.nvheap", heap_path, point)
    assert not heap_path.exists() and not machine.mount_options(point)


def test_mount_covers_another_file_system_but_not_another_heap(machine):
    """An automounter has a mount of its own at the mount point."""
    machine.shell("mount -t tmpfs none mnt && touch mnt/below && mount -t nvheap data.heap mnt")
    assert "busy" in machine.run("mount", "-t", "nvheap", "other", "mnt", status=32).stderr
    assert machine.shell("ls mnt && umount mnt && ls mnt") == "below\n"


def test_remount_changes_the_kernels_flags_and_refuses_the_rest(machine, point):
    def remount(options, status=0):
        return machine.run("mount", "-o", f"remount,{options}", point, status=status).stderr

    machine.shell("mount -t nvheap -o allow_other,sparse,nodev data.heap mnt")
    with holding(machine, ">mnt/file"):
        assert "open for writing" in remount("ro", status=32)
    remount("ro,noexec")
    assert {"ro", "noexec", "nodev", "allow_other"} <= machine.mount_options(point)
    assert "Read-only" in machine.run("touch", "mnt/new", status=1).stderr
    assert nvheap_json("info", machine.shared / "data.heap")["mounted"]
    remount("rw,exec,sparse,durability=disk")
    assert not {"ro", "noexec"} & machine.mount_options(point)
    for option in "nodirect", "nosparse", "durability=process":
        assert "unmount" in remount(option, status=32)

    machine.shell("touch mnt/new && umount mnt && mount -t nvheap -o ro data.heap mnt")
    assert "was mounted read-only" in remount("rw", status=32)
    remount("nosuid")
    assert {"ro", "nosuid"} <= machine.mount_options(point)


def test_umount_of_a_busy_mount_fails_or_does_as_its_flags_say(machine, point):
    machine.shell("mount -t nvheap -o noexec data.heap mnt && echo kept >mnt/file")
    with holding(machine, "<mnt/file"):
        assert "busy" in machine.run("umount", "mnt", status=32).stderr
        machine.run("umount", "-r", "mnt")
        assert {"ro", "noexec"} <= machine.mount_options(point)
        machine.run("umount", "-l", "mnt")
        assert not machine.mount_options(point) and machine.processes("nvheap")
    await_end(machine)

    machine.shell("mount -t nvheap data.heap mnt")
    [daemon] = machine.processes("nvheap")
    machine.shell(f"kill -STOP {daemon} && umount -cf {point} && kill -CONT {daemon}")
    await_end(machine)
    assert machine.shell("mount -t nvheap data.heap mnt && cat mnt/file") == "kept\n"


def test_umount_clears_a_dead_mount_and_spares_one_that_others_use(machine, point):
    machine.shell("mount -t nvheap data.heap mnt && unshare --mount umount mnt && touch mnt/served")
    [daemon] = machine.processes("nvheap")
    machine.shell(f"kill -KILL {daemon}")
    await_end(machine)
    machine.shell("umount mnt")
    assert not machine.mount_options(point)
    assert nvheap_json("stat", machine.shared / "data.heap", "served")["size"] == 0


# ---- fstab and fsck(8)

def test_fstab_lines_of_the_documents_mount_once_and_unmount(machine):
    pages = (ROOT / "docs/install.md").read_text() + (ROOT / "man/mount.nvheap.8").read_text()
    [line] = set(re.findall(r"^/\S+ +/\S+ +nvheap .*", pages, re.MULTILINE))
    machine.write("/etc/fstab", f"{line}\n/srv/a\\040b /srv/second fuse.nvheap nofail 0 0\n"
                                "/srv/unused /srv/third nvheap noauto 0 0\n")
    assert machine.shell("""
        mkdir /srv/data /srv/second /srv/third
        mount -a
        mount -a
        findmnt -lno SOURCE -t fuse.nvheap
        mount -o remount,ro /srv/data
        umount -a -t fuse.nvheap
        mount /srv/third
        findmnt -lno SOURCE -t fuse.nvheap""").splitlines() == [
            "/var/lib/data.heap", "/srv/a b", "/srv/unused"]


def test_fsck_checks_and_repairs_by_type_and_from_fstab(machine, heap_path, point):
    machine.shell("mount -t nvheap data.heap mnt && nvheap create mnt/object 1M && umount mnt")
    assert "clean" in machine.run("fsck", "-t", "nvheap", heap_path).stdout
    place = nvheap_json("stat", heap_path, "object")
    for kind in "nvheap", "fuse.nvheap":
        overwrite(heap_path / place["header_file"], place["header_offset"], b"damage")
        machine.write("/etc/fstab", f"{heap_path} {point} {kind} defaults 0 2\n")
        assert '"object"' in machine.run("fsck", "-n", point, status=4).stdout
        machine.run("fsck", "-A", "-T", "-C", "-y", status=1)
        machine.run("fsck", "-A", "-a", "-f")


# ---- The daemon

def start_unit(machine, name):
    """Does with the installed unit what systemd would, and waits until the service is ready."""
    unit = configparser.ConfigParser(interpolation=None)
    template = machine.shell("cat /usr/lib/systemd/system/nvheap@.service")
    unit.read_string(template.replace("%i", name))
    service = unit["Service"]
    assert service["Type"] == "notify"
    settings = machine.run("cat", service["EnvironmentFile"].lstrip("-"), status=None).stdout
    env = dict(word.split("=", 1) for word in shlex.split(f"{service['Environment']} {settings}"))
    words = [re.sub(r"\$\{(\w+)\}", lambda variable: env[variable[1]], word)
             for word in service["ExecStart"].split()]
    machine.run("mkdir", "-p", f"/var/lib/{service['StateDirectory']}")
    address = machine.shared / "notify"
    with listen(address) as manager:
        process = subprocess.Popen(machine.command(*words, env={**env, "NOTIFY_SOCKET": address}))
        assert manager.recv(100) == b"READY=1"
    address.unlink()
    return process


def test_unit_mounts_restarts_after_a_kill_and_stops_cleanly(machine):
    service = start_unit(machine, "data")
    assert "allow_other" in machine.mount_options("/srv/data")
    machine.shell(f"echo kept >/srv/data/file && kill -KILL {machine.processes('nvheap')[0]}")
    assert service.wait(PATIENCE) != 0
    service = start_unit(machine, "data")
    assert machine.shell(f"cat /srv/data/file && kill {machine.processes('nvheap')[0]}") == "kept\n"
    assert service.wait(PATIENCE) == 0 and not machine.mount_options("/srv/data")
    assert not json.loads(machine.shell("nvheap-fsck --json /var/lib/nvheap/data"))["left_open"]


def test_unit_takes_its_settings_and_keeps_unsynced_stores_when_stopped(machine, tmp_path, point):
    machine.write("/etc/nvheap/data.conf",
                  f'HEAP="{tmp_path}/a b"\nMOUNT_POINT={point}\nOPTIONS=nodirect,noexec\n')
    service = start_unit(machine, "data")
    assert {"noexec", "allow_other"} & machine.mount_options(point) == {"noexec"}
    machine.shell("nvheap create mnt/object 4K")
    with mapping(machine, "mnt/object"):
        machine.shell(f"kill {machine.processes('nvheap')[0]}")
        assert service.wait(PATIENCE) == 0
    assert machine.shell("nvheap mount 'a b' mnt && head -c 6 mnt/object") == "stored"


def test_daemon_logs_to_syslog_or_in_the_foreground_to_stderr(machine, tmp_path):
    def cause_a_rollback(name):
        machine.shell(f"nvheap create --atomic mnt/{name} 4K")
        with mapping(machine, f"mnt/{name}"):
            pass

    with listen(tmp_path / "log") as syslog:
        machine.shell(f"ln -s {tmp_path}/log /dev/log && mount -t nvheap data.heap mnt")
        [daemon] = machine.processes("nvheap")
        cause_a_rollback("first")
        daemon_error = 3 * 8 + 3
        assert re.match(rf"<{daemon_error}>.* nvheap\[{daemon}\]: .*rolled back",
                        syslog.recv(2000).decode())
        machine.shell("umount mnt")

        with subprocess.Popen(machine.command("nvheap", "mount", "-f", "data.heap", "mnt"),
                              stderr=subprocess.PIPE, text=True) as process:
            wait_until(lambda: machine.mount_options("mnt"), "the mount")
            try:
                cause_a_rollback("second")
                assert re.match("nvheap: .*rolled back", process.stderr.readline())
            finally:
                machine.shell("umount mnt")
        syslog.setblocking(False)
        with pytest.raises(BlockingIOError):
            syslog.recv(2000)


# ---- A user without privileges

@pytest.fixture
def home(machine):
    machine.shell(f"chown {FIRST_USER} . mnt")
    return machine


@pytest.mark.parametrize("mount, umount", [
    ("nvheap mount data.heap mnt", "nvheap umount mnt"),
    ("mount.nvheap data.heap mnt", "fusermount3 -u mnt"),
    ("mount $PWD/mnt", "umount $PWD/mnt")])
def test_user_mounts_and_unmounts_and_nobody_else_gets_in(home, heap_path, point, mount, umount):
    home.write("/etc/fstab", f"{heap_path} {point} nvheap user,noauto 0 0\n")
    result = home.run("sh", "-ec", f"{mount}; echo kept >mnt/file", user=FIRST_USER)
    assert result.stderr == ""
    assert {f"user_id={FIRST_USER}", "nosuid", "nodev"} <= home.mount_options(point)
    assert "Permission denied" in home.run("cat", "mnt/file", user=SECOND_USER, status=1).stderr
    assert home.run("sh", "-c", umount, user=SECOND_USER, status=None).returncode != 0
    assert home.shell(f"cat mnt/file; {umount}", user=FIRST_USER) == "kept\n"
    await_end(home)
    assert not home.mount_options(point)
    assert {path.stat().st_uid for path in heap_path.rglob("*")} == {FIRST_USER}
    assert_clean(heap_path)


def test_root_unmounts_a_users_heap_and_leaves_it_the_users(home, heap_path, point):
    home.shell("nvheap mount data.heap mnt && echo kept >mnt/file", user=FIRST_USER)
    home.shell("umount mnt")
    await_end(home)
    assert {path.stat().st_uid for path in heap_path.rglob("*")} == {FIRST_USER}
    assert home.shell("nvheap mount data.heap mnt && cat mnt/file", user=FIRST_USER) == "kept\n"


def test_users_mount_keeps_root_from_that_heap_and_not_from_its_path(home):
    home.shell("nvheap mount data.heap mnt", user=FIRST_USER)
    assert "mounted" in home.run("nvheap", "mount", "data.heap", "second", status=1).stderr
    home.shell("mv data.heap moved.heap; nvheap mount data.heap second; nvheap umount second")


def test_user_lets_others_in_only_if_fuse_conf_allows(home, heap_path):
    mount = "nvheap mount -o allow_other data.heap mnt"
    assert "user_allow_other" in home.run(*mount.split(), user=FIRST_USER, status=1).stderr
    assert not heap_path.exists()
    home.write("/etc/fuse.conf", "user_allow_other\n")
    home.shell(f"{mount}; cd mnt; chmod 755 .; echo all >open; umask 77; echo >closed",
               user=FIRST_USER)
    result = home.run("cat", "mnt/open", "mnt/closed", user=SECOND_USER, status=1)
    assert result.stdout == "all\n" and "closed: Permission denied" in result.stderr


def test_users_daemon_unmounts_at_sigterm_and_keeps_unsynced_stores(home, point):
    home.shell("nvheap mount data.heap mnt && nvheap create mnt/object 4K", user=FIRST_USER)
    with mapping(home, "mnt/object", user=FIRST_USER):
        home.shell(f"kill {home.processes('nvheap')[0]}", user=FIRST_USER)
        await_end(home)
    assert not home.mount_options(point)
    home.shell("nvheap mount data.heap mnt", user=FIRST_USER)
    assert home.shell("head -c 6 mnt/object", user=FIRST_USER) == "stored"


def test_users_guard_can_abort_the_connection_and_ends_with_the_daemon(home, point):
    home.shell("mount -t fusectl none /sys/fs/fuse/connections")
    home.shell("nvheap mount data.heap mnt; nvheap create --atomic mnt/object 4K", user=FIRST_USER)
    with mapping(home, "mnt/object", user=FIRST_USER):
        pass  # the rollback empties the kernel's cache
    [guard] = wait_until(lambda: home.processes("nvheap-guard"), "the guard")
    device = home.shell("findmnt -rno MAJ:MIN -t fuse.nvheap").strip().removeprefix("0:")
    wait_until(lambda: f"/sys/fs/fuse/connections/{device}/abort" in home.run(
        "ls", "-l", f"/proc/{guard}/fd", status=None).stdout, "the guard to open the control file")

    home.shell(f"kill -KILL {home.processes('nvheap')[0]}", user=FIRST_USER)
    await_end(home)
    assert "not connected" in home.run("ls", "mnt", user=FIRST_USER, status=2).stderr
    home.shell("nvheap umount mnt", user=FIRST_USER)
    assert not home.mount_options(point)


def test_user_copies_a_heap_of_their_own_that_is_in_use(home, tmp_path):
    home.shell("nvheap mount data.heap mnt; echo kept >mnt/file; nvheap create mnt/object 1M",
               user=FIRST_USER)
    with mapping(home, "mnt/object", user=FIRST_USER):
        home.shell("""
            sync mnt/object
            nvheap snapshot data.heap of-heap
            nvheap snapshot mnt of-mount
            nvheap export mnt | nvheap import streamed""", user=FIRST_USER)
    for name in "of-heap", "of-mount", "streamed":
        copy = tmp_path / name
        assert {path.stat().st_uid for path in [copy, *copy.rglob("*")]} == {FIRST_USER}
        assert copy.stat().st_mode & 0o777 == 0o700
        assert home.shell(f"""
            nvheap-fsck --data {name} >&2
            nvheap mount {name} view
            cat view/file
            head -c 6 view/object
            nvheap umount view""", user=FIRST_USER) == "kept\nstored"


def test_user_is_refused_a_copy_of_another_users_heap(home, tmp_path):
    def refusal(*words):
        result = home.run("nvheap", *words, user=SECOND_USER, status=1)
        assert result.stdout == "" and not list((tmp_path / "second").iterdir())
        return result.stderr

    def assert_refused(operand, cause):
        for words in ("snapshot", operand, "second/copy"), ("export", operand):
            assert re.fullmatch(f"nvheap: {cause}\n", refusal(*words))

    home.shell(f"install -d -o {SECOND_USER} second")
    home.shell("nvheap mount data.heap mnt; echo kept >mnt/file", user=FIRST_USER)
    for operand in "data.heap", "mnt":
        assert_refused(operand, ".*data.heap.*: Permission denied")
    home.shell("chmod -R go+rX data.heap", user=FIRST_USER)
    assert_refused("data.heap", ".*data.heap is in use: .* must be able to write to its files")

    home.shell("nvheap export mnt >stream", user=FIRST_USER)
    result = home.run("sh", "-c", "nvheap import copy <stream", user=SECOND_USER, status=1)
    assert result.stderr == "nvheap: cannot make copy: Permission denied\n"
    assert home.shell("cat mnt/file", user=FIRST_USER) == "kept\n"
