#!/usr/bin/python3
# A file of many extents costs the movers no more than one of few, is cleaned in steps, and can be
# truncated.
#
# machine: --pm 16M --disk 256M

import os
import random

from lib import KIB, expect_eq, fresh_volume, opened, run_each, wait_until

BLOCK = 4 * KIB
MOVED = ("migrated_basic_blocks", "migrated_group_blocks")


def stamp(fd, numbers):
    """A gap after each block makes it an extent."""
    for number in numbers:
        os.pwrite(fd, number.to_bytes(8, "little"), 2 * number * BLOCK)


def movers_do_not_walk_the_file():
    extents, stage = 16_000, 4_000
    numbers = random.Random(1).sample(range(extents), extents)
    with fresh_volume("/dev/vdb") as volume:
        # Small batches, so that a walk for each would stand out.
        volume.tune(group_size="256K")
        with opened(volume / "file", os.O_RDWR | os.O_CREAT | os.O_SYNC) as fd:
            for start in range(0, extents, stage):
                searched, moved = volume.count("searched_nodes"), volume.count(*MOVED)
                stamp(fd, numbers[start : start + stage])
                searched = volume.count("searched_nodes") - searched
                moved = volume.count(*MOVED) - moved
                print(f"{start + stage} extents: {searched} nodes for {moved} blocks")
            assert moved > stage // 2, "the movers had too little to do"
            # One walk of the file for each batch would visit about 16 for each block.
            assert 0 < searched < 8 * moved
        wait_until(lambda: volume.count("log_slices") > 0, "the log has been renewed")

        volume.unmount()
        volume.mount()
        with opened(volume / "file") as fd:
            for number in numbers[::40]:
                found = os.pread(fd, 8, 2 * number * BLOCK)
                expect_eq(int.from_bytes(found, "little"), number, "a block")
            expect_eq(os.fstat(fd).st_blocks, extents * BLOCK // 512, "sectors")
            os.ftruncate(fd, 0)
        wait_until(lambda: volume.used(1) == 0, "the disk is empty")


run_each(movers_do_not_walk_the_file)
