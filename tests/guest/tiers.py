#!/usr/bin/python3
# Cold data sinks through every tier and hot data comes back; sixteen disks pool their space.
#
# machine: --pm 16M --disk 24M:fast --disk 24M:sata --disk 128M:hdd --disk 512M

import errno
import os

from lib import (
    MIB,
    drop_caches,
    expect_eq,
    fresh_volume,
    noise,
    opened,
    overlaid,
    run,
    run_each,
    tiers,
    wait_until,
    write_in_pieces,
)


def cold_sinks_and_hot_returns():
    with fresh_volume("/dev/vdb:1", "/dev/vdc:2", "/dev/vdd:3") as volume:
        paths = [volume / f"file-{index}" for index in range(36)]
        for index, path in enumerate(paths):
            write_in_pieces(path, noise(2 * MIB, index))
        wait_until(lambda: tiers(paths[0]) == {3}, "the oldest file is on the last tier")
        assert all(volume.used(tier) > 0 for tier in range(4))
        assert volume.count("migrated_tier_blocks") > 0

        volume.tune(idle_seconds=3)
        # Reverse migration stops once PM serves more of the reads than DRAM does.
        wait_until(lambda: overlaid(paths[0]) >= MIB, "it is in PM", paths[0].read_bytes)
        drop_caches()
        for index, path in enumerate(paths):
            expect_eq(path.read_bytes(), noise(2 * MIB, index), path.name)


def sixteen_disks_in_four_tiers():
    disks, sectors = [], 16 * MIB // 512
    for index in range(16):
        table = f"0 {sectors} linear /dev/vde {index * sectors}"
        run("dmsetup", "create", f"part{index}", "--noudevsync", "--table", table)
        disks.append(f"/dev/dm-{index}:{1 + index // 4}")

    with fresh_volume(*disks) as volume:
        written, data = 0, noise(8 * MIB)
        with opened(volume / "file") as fd:
            try:
                while True:
                    written += os.write(fd, data[written % len(data) :])
            except OSError as error:
                expect_eq(error.errno, errno.ENOSPC, "errno")
            os.fsync(fd)
        for tier in volume.status()["tiers"][1:]:
            expect_eq(tier["used_bytes"], tier["total_bytes"], f"use of tier {tier['tier']}")

        volume.unmount()
        volume.mount()
        with opened(volume / "file") as fd:
            for offset in range(0, written, len(data)):
                expect_eq(os.read(fd, len(data)), data[: written - offset], f"data at {offset}")
        (volume / "file").unlink()
        expect_eq([volume.used(tier) for tier in range(1, 5)], [0] * 4, "use after deleting")


run_each(cold_sinks_and_hot_returns, sixteen_disks_in_four_tiers)
