#!/usr/bin/python3
# Hot blocks of a large file reach PM as clean overlays, stay there, and are never read stale.
#
# machine: --ram 512M --pm 16M --disk 256M --disk 512M

import itertools
import mmap
import os
import random
import re
from pathlib import Path

from lib import (
    BLOCK,
    KIB,
    MIB,
    drop_caches,
    expect_eq,
    extents,
    fresh_volume,
    noise,
    opened,
    overlaid,
    run,
    run_each,
    step,
    tiers,
    wait_until,
    write_in_pieces,
)

PM_BYTES = 16 * MIB


def put_on_disk(path, data, tier=1):
    path.touch()
    run("tpfs", "pin", "--tier", tier, path)
    write_in_pieces(path, data, MIB)
    run("tpfs", "unpin", path)
    drop_caches()


def read_directly(path, data, blocks):
    with opened(path, os.O_RDONLY | os.O_DIRECT) as fd, mmap.mmap(-1, BLOCK) as buffer:
        for block in blocks:
            os.preadv(fd, [buffer], block * BLOCK)
            assert buffer[:] == data[block * BLOCK : (block + 1) * BLOCK], f"block {block}"


def percent_from_pm(volume, path, data, blocks):
    before = volume.count("read_pm_bytes")
    read_directly(path, data, blocks)
    return 100 * (volume.count("read_pm_bytes") - before) / (len(blocks) * BLOCK)


def sectors_written():
    return int(Path("/sys/block/vdb/stat").read_text().split()[6])


def hot_blocks_reach_pm():
    with fresh_volume("/dev/vdb") as volume:
        path, data, rng = volume / "table", bytearray(noise(8 * PM_BYTES)), random.Random(1)
        put_on_disk(path, data)
        layout, used, written = extents(path), volume.used(0), sectors_written()
        by_rank = rng.sample(range(len(data) // BLOCK), len(data) // BLOCK)
        weights = list(itertools.accumulate(rank**-1.2 for rank in range(1, len(by_rank) + 1)))

        def zipf_share():
            blocks = rng.choices(by_rank, cum_weights=weights, k=2000)
            return percent_from_pm(volume, path, data, blocks)

        def hottest_share():
            return percent_from_pm(volume, path, data, by_rank[:100])

        wait_until(lambda: zipf_share() >= 80 and hottest_share() == 100, "PM serves the hot set")
        expect_eq((extents(path), volume.used(0)), (layout, used), "extents, and PM in use")
        status = volume.status()
        assert 0 < overlaid(path) <= status["overlay_bytes"], status
        shares = [status["reads"][f"pm_percent{it}"] for it in ("", "_with_2x_pm", "_with_4x_pm")]
        assert 0 < shares[0] <= shares[1] <= shares[2] <= 100, shares
        assert "twice the PM would serve" in run("tpfs", "status", volume.root)

        step("queued reads fill the rest of PM, and scans displace nothing hot")
        load = "--ioengine=libaio", "--iodepth=16", "--rw=randread", "--number_ios=4000"
        run("fio", "--name=load", f"--filename={path}", "--readonly", "--direct=1", *load)
        free = status["tiers"][0]["total_bytes"] - used
        assert overlaid(path) > free * 0.9, f"{overlaid(path)} of {free}"
        for flags in "direct", "fullblock":
            run("dd", f"if={path}", "of=/dev/null", "bs=1M", f"iflag={flags}")
        expect_eq(hottest_share(), 100, "percent of the hottest blocks in PM")

        step("they make way with no write to the disk")
        before = overlaid(path)
        volume.tune(min_utilization=90)
        write_in_pieces(volume / "new", noise(6 * MIB))
        assert overlaid(path) < before - 4 * MIB
        expect_eq(sectors_written(), written, "sectors written to the disk")
        (volume / "new").unlink()

        step("they follow writes, and outlast an unmount")
        with opened(path) as fd:
            for block in by_rank[:200:2]:
                data[block * BLOCK + 7 : block * BLOCK + 14] = b"written"
                os.pwrite(fd, b"written", block * BLOCK + 7)
        volume.tune(journal="off")
        wait_until(lambda: volume.status()["journal"]["live_bytes"] == 0, "the checkpoint")
        wait_until(lambda: hottest_share() == 100, "the hottest blocks are back")
        before = overlaid(path)
        volume.unmount()
        volume.mount()
        assert overlaid(path) > before * 0.98, f"{overlaid(path)} of {before}"
        assert hottest_share() >= 90
        read_directly(path, data, by_rank[:2000])


def only_what_the_page_cache_loses_is_copied():
    with fresh_volume("/dev/vdb", options="dataflow_seconds=3600") as volume:
        path, data = volume / "file", bytearray(noise(2 * MIB))
        put_on_disk(path, data)
        for _ in range(20):
            expect_eq(path.read_bytes(), data, "contents")
        expect_eq(overlaid(path), 0, "bytes copied of a file that stays cached")

        def misses():
            drop_caches()
            before = volume.count("overlay_miss_bytes")
            expect_eq(path.read_bytes(), data, "contents")
            return volume.count("overlay_miss_bytes") - before

        wait_until(lambda: misses() == 0, "the page cache is filled from PM")

        with opened(path) as fd, mmap.mmap(fd, len(data)) as mapping:
            for offset in range(100, len(data), 100 * KIB):
                mapping[offset] = data[offset] = data[offset] ^ 0xFF
        read_directly(path, data, range(len(data) // BLOCK))
        misses()
        read_directly(path, data, range(len(data) // BLOCK))


def hot_parts_rise_to_a_faster_disk():
    with fresh_volume("/dev/vdb:1", "/dev/vdc:2", options="reverse_migration=off") as volume:
        path, data, rng = volume / "file", noise(8 * MIB), random.Random(1)
        put_on_disk(path, data, tier=2)

        def read_second_part():
            read_directly(path, data, rng.sample(range(512, 1024), 16))

        wait_until(lambda: 1 in tiers(path), "it has risen", read_second_part)
        risen = [extent for extent in extents(path) if extent[2] == 1]
        expect_eq(risen, [(2 * MIB, 2 * MIB, 1)], "extents on the faster disk")
        expect_eq(overlaid(path), 0, "bytes copied with reverse_migration=off")
        expect_eq(path.read_bytes(), data, "contents")


def read_migration_with_dram_full_of_cache():
    def kib(name):
        return int(re.findall(rf"{name}: *(\d+)", Path("/proc/meminfo").read_text())[0])

    with fresh_volume("/dev/vdb", options="dataflow_seconds=1") as volume:
        write_in_pieces(path := volume / "file", noise(2 * MIB))
        # A block device is cached for as long as it is open.
        with opened("/dev/vdc", os.O_RDONLY) as filler:
            while kib("MemFree") > kib("MemTotal") // 8:
                assert os.read(filler, 8 * MIB), "the disk is smaller than DRAM"
            wait_until(lambda: 1 in tiers(path), "some has moved", path.read_bytes)
        assert volume.count("migrated_read_blocks") > 0


run_each(
    hot_blocks_reach_pm,
    only_what_the_page_cache_loses_is_copied,
    hot_parts_rise_to_a_faster_disk,
    read_migration_with_dram_full_of_cache,
)
