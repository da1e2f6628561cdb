"""Turning a machine into a running QEMU."""

import os
import re
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from . import CACHE
from .images import disk_name, open_image, open_pm_image, pm_name
from .machine import GIB, MIB, Machine

KERNEL_ARGUMENTS = [
    "root=/dev/vda rootfstype=ext4 rw init=/init hostname=tpfs",
    "console=ttyS0 loglevel=5 printk.devkmsg=on",
    # A kernel that cannot go on ends QEMU at once, not at the time-out.
    "oops=panic hung_task_panic=1 panic=-1",
    # QEMU can reuse translated code only at the same address: processes start 4 times faster.
    "norandmaps",
    # An emulated timer on a busy host fails these checks for no fault of its own.
    "no_timer_check tsc=reliable",
    # A read of its default device leaves the buffer as it was, which may be another disk's label.
    "null_blk.nr_devices=0",
]

# The Q35 chipset keeps the addresses from here to 4 GiB for devices.
LOW_MEMORY_LIMIT = 2 * GIB


def has_kvm() -> bool:
    # Some virtual hosts offer a /dev/kvm on which guests hang; their CPUs lack the flag.
    flag = re.search(r"\b(vmx|svm)\b", Path("/proc/cpuinfo").read_text())
    return flag is not None and os.access("/dev/kvm", os.R_OK | os.W_OK)


def escaped(path: Path) -> str:
    return str(path).replace(",", ",,")


class Qemu:
    """A QEMU command line under construction. `boot` is what `scripts/build boot` filled."""

    def __init__(self, machine: Machine, boot: Path, state: Path | None) -> None:
        self.log = boot / "qemu.log"
        self.kernel_arguments = list(KERNEL_ARGUMENTS)
        self._descriptors: list[int] = []
        self._uses_terminal = False
        self._arguments = ["-nodefaults", "-no-user-config", "-no-reboot", "-display", "none"]

        self._add("-kernel", str(boot / "bzImage"))
        if (boot / "initrd").exists():
            self._add("-initrd", str(boot / "initrd"))
        self._add_cpus(machine.cpus)
        self._add_memory(machine, state)
        self._add_disk("root", f"file={escaped(boot / 'root.img')},snapshot=on")
        self._add_data_disks(machine, state)
        self._add("-device", "virtio-serial-pci")
        self.share("payload", boot / "payload")

    def share(self, tag: str, directory: Path) -> None:
        options = f"path={escaped(directory)},security_model=none,multidevs=remap"
        self._add("-fsdev", f"local,id={tag},{options}")
        self._add("-device", f"virtio-9p-pci,fsdev={tag},mount_tag={tag}")

    def connect_console(self) -> socket.socket:
        self._add("-serial", "chardev:console")
        return self._connect("console")

    def connect_port(self, name: str) -> socket.socket:
        self._add("-device", f"virtserialport,chardev={name},name={name}")
        return self._connect(name)

    def connect_terminal(self) -> None:
        self._add("-chardev", "stdio,id=terminal,signal=off")
        self._add("-device", "virtconsole,chardev=terminal")
        self._uses_terminal = True

    @contextmanager
    def powered_on(self) -> Iterator[None]:
        # QEMU must not outlive this process, even if that is killed.
        command = ["setpriv", "--pdeathsig", "KILL", "qemu-system-x86_64", *self._arguments]
        terminal = None if self._uses_terminal else subprocess.DEVNULL
        with self.log.open("wb") as log:
            process = subprocess.Popen(
                [*command, "-append", " ".join(self.kernel_arguments)],
                stdin=terminal,
                stdout=terminal,
                stderr=log,
                pass_fds=self._descriptors,
                env=os.environ | {"TMPDIR": str(CACHE)},  # For the root image's snapshot.
            )
        for descriptor in self._descriptors:
            os.close(descriptor)
        try:
            yield
        finally:
            # The guest gets no warning either way, but SIGTERM lets QEMU restore the terminal.
            if self._uses_terminal:
                process.terminate()
            else:
                process.kill()
            process.wait()

    def _add(self, option: str, value: str) -> None:
        self._arguments += [option, value]

    def _connect(self, name: str) -> socket.socket:
        ours, theirs = socket.socketpair()
        self._add("-chardev", f"socket,id={name},fd={theirs.fileno()}")
        self._descriptors.append(theirs.detach())
        return ours

    def _pass_file(self, descriptor: int) -> str:
        self._descriptors.append(descriptor)
        return f"/proc/self/fd/{descriptor}"

    def _add_cpus(self, cpus: int) -> None:
        kvm = has_kvm()
        self._add("-accel", "kvm" if kvm else "tcg,thread=multi")
        self._add("-cpu", "host" if kvm else "max,la57=off")
        self._add("-smp", str(cpus))

    def _add_memory(self, machine: Machine, state: Path | None) -> None:
        """PM is file-backed memory after the RAM, which `memmap=` tells the kernel to set aside."""
        low_memory = min(machine.ram, LOW_MEMORY_LIMIT)
        self._add("-machine", f"q35,max-ram-below-4g={low_memory}")
        self._add("-m", f"{(machine.ram + sum(machine.pm)) // MIB}M")
        self._add("-object", f"memory-backend-ram,id=ram,size={machine.ram}")
        self._add("-numa", "node,memdev=ram")

        address = 4 * GIB + machine.ram - low_memory
        for index, size in enumerate(machine.pm):
            image = self._pass_file(open_pm_image(state, pm_name(index), size))
            options = f"size={size},mem-path={image},share=on"
            self._add("-object", f"memory-backend-file,id=pm{index},{options}")
            self._add("-numa", f"node,memdev=pm{index}")
            self.kernel_arguments.append(f"memmap={size:#x}!{address:#x}")
            address += size

    def _add_data_disks(self, machine: Machine, state: Path | None) -> None:
        for index, disk in enumerate(machine.disks):
            options = f"file={self._pass_file(open_image(state, disk_name(index), disk.size))}"
            if disk.throttle:
                options += f",throttling.bps-total={disk.throttle.bytes_per_second}"
                options += f",throttling.iops-total={disk.throttle.requests_per_second}"
            self._add_disk(f"disk{index}", options)

    def _add_disk(self, name: str, options: str) -> None:
        # Only the guest loses power, so its flushes need not wait for the host's disk.
        self._add("-drive", f"id={name},if=none,format=raw,cache=unsafe,discard=unmap,{options}")
        self._add("-device", f"virtio-blk-pci,drive={name}")
