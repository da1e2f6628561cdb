#!/usr/bin/python3
# Synchronous overwrites of a demoted file survive a power cut, and leave its extents whole.
#
# machine: --pm 64M --disk 256M
# boot overwrite:
# boot recover:

import os
import random

from lib import (
    BLOCK,
    MIB,
    Volume,
    drop_caches,
    expect_eq,
    extents,
    migrate,
    noise,
    opened,
    placement,
    run,
    run_each,
    step,
    wait_until,
)

SIZE, OVERWRITES = 32 * MIB, 10_000
VOLUME = Volume()
PATH = VOLUME / "file"
WHOLE = [(0, SIZE, 1)]


def apply_overwrites(write):
    """Return what the file must hold. Most writes are whole blocks, and many are repeated."""
    rng, data, source = random.Random(1), bytearray(noise(SIZE)), noise(MIB, 1)
    for _ in range(OVERWRITES):
        offset, length = rng.randrange(rng.choice([200, SIZE // BLOCK - 2])) * BLOCK, BLOCK
        if rng.random() < 0.2:
            offset, length = offset + rng.randrange(BLOCK), rng.randrange(1, BLOCK)
        start = rng.randrange(len(source) - length)
        data[offset : offset + length] = source[start : start + length]
        write(source[start : start + length], offset)
    return data


def journalled_bytes():
    return VOLUME.status()["journal"]["live_bytes"]


def overwrite():
    # However loaded the host is, its disk must not pass for one that seeks.
    options = "reverse_migration=off,journal_borrow=off,journal_seek_micros=10000000"
    VOLUME.format("/dev/vdb").mount(options)
    PATH.write_bytes(noise(SIZE))
    migrate(PATH, 1)
    expect_eq(extents(PATH), WHOLE, "extents")

    with opened(PATH, os.O_RDWR | os.O_SYNC) as fd:
        data = apply_overwrites(lambda piece, offset: os.pwrite(fd, piece, offset))
    expect_eq(VOLUME.count("write_pm_bytes"), 0, "bytes that missed the journal")
    for counter in "delta_writes", "collections", "checkpoints", "swaps":
        assert VOLUME.count(f"journal_{counter}") > 0, f"no {counter}"
    expect_eq(PATH.read_bytes(), data, "contents")
    assert journalled_bytes() > 0, "the power cut would find the journal empty"


def recover():
    data = apply_overwrites(lambda piece, offset: None)
    run("fsck.tpfs", "-n", VOLUME.pm)
    VOLUME.mount("ro,norecovery")
    assert journalled_bytes() > 0
    expect_eq(PATH.read_bytes(), data, "contents from the journal")
    VOLUME.unmount()

    step("journal=off takes the volume over, and checkpoints it")
    VOLUME.mount("journal=off,journal_borrow=off,reverse_migration=off")
    wait_until(lambda: journalled_bytes() == 0, "the journal is empty")
    expect_eq(extents(PATH), WHOLE, "extents")
    drop_caches()
    expect_eq(PATH.read_bytes(), data, "contents from the disk")

    step("without the journal an overwrite is copied; an append never uses it")
    with opened(PATH) as fd:
        os.pwrite(fd, data[:BLOCK], 0)
        expect_eq(extents(PATH), [(0, BLOCK, 0), (BLOCK, SIZE - BLOCK, 1)], "extents")
        VOLUME.tune(journal="on")
        os.pwrite(fd, b"appended", SIZE)
        expect_eq(VOLUME.count("write_journal_bytes"), 0, "bytes journalled")

        step("a block that is journalled again and again is promoted")
        for writes, in_pm in (65, BLOCK), (1, 2 * BLOCK):
            for _ in range(writes):
                os.pwrite(fd, data[BLOCK : 2 * BLOCK], BLOCK)
            expect_eq(placement(PATH)[0], (0, in_pm, 0), "what is in PM")

        step("truncation, promotion and deletion revoke")
        for revoke in lambda: os.ftruncate(fd, MIB), lambda: migrate(PATH, 0):
            os.pwrite(fd, b"journalled", os.fstat(fd).st_size - 3 * BLOCK)
            expect_eq(journalled_bytes(), BLOCK, "bytes in the journal")
            revoke()
            expect_eq(journalled_bytes(), 0, "bytes in the journal")
        expect_eq(os.pread(fd, 10, MIB - 3 * BLOCK), b"journalled", "a promoted block")
        migrate(PATH, 1)
        os.pwrite(fd, b"journalled", 0)
    PATH.unlink()
    expect_eq(journalled_bytes(), 0, "bytes in the journal")
    VOLUME.unmount()


run_each(overwrite, recover)
