// SPDX-License-Identifier: GPL-2.0

//! The sequences that are explored.

use crate::op::{How, Op, Op::*, Path, OPEN};
use fastrand::Rng;
use tpfs_engine::{format::BLOCK_SIZE as BLOCK, Tunable};

/// Scales the predictors down, so that a write of three blocks goes to a disk unless it is `Sync`.
pub const SCALED: [Op; 3] = [
    Tune(Tunable::SmallWrite, "12K"),
    Tune(Tunable::LargeWrite, "12K"),
    Tune(Tunable::SyncThreshold, "1"),
];

/// Leaves a small journal's area no room for new blocks, so that it borrows.
pub const BORROW: Op = Tune(Tunable::JournalUtilization, "1");

/// Has checkpoints rewrite regions, as for a disk that seeks.
pub const REWRITE_REGIONS: Op = Tune(Tunable::JournalSeekMicros, "0");

/// Takes five slots of a log.
const LONG_NAME: Path = concat!(
    "d/long-long-long-long-long-long-long-long-long-long-long-long-long-long-long-long-long-long",
    "-long-long-long-long-long-long-long-long-long-long-long-long-long-long-long-long-long-long",
    "-long-long-long-long-long-long-long-long-long-long-long-long-long-long-name1",
);

/// Leaves `a` in PM, `b` on disk with two versions of a block in the journal, and `d/a` with two
/// names and space that is not yet written.
pub const FIXTURE: [Op; 14] = [
    Create("a"),
    Append("a", 2 * BLOCK + 101, How::Sync),
    Create("b"),
    Append("b", 3 * BLOCK + 1003, How::Plain),
    Fsync("b"),
    Write("b", BLOCK + 5, 50, How::Sync),
    Write("b", BLOCK + 25, 50, How::Sync),
    Mkdir("d"),
    Mkdir("d/e"),
    Mkdir("e"),
    Create("d/a"),
    Link("d/a", "d/b"),
    Allocate("d/a", 0, 3 * BLOCK, false),
    Xattr("a", "user.x", Some(20)),
];

/// Every kind of operation, in each way that it can meet the [`FIXTURE`].
pub fn catalogue() -> Vec<Op> {
    let mut ops = vec![
        Create("c"),
        Create(LONG_NAME),
        Mkdir("e/e"),
        Symlink("c", 5),
        Symlink("e/a", 4095),
        Mknod("c"),
        Tmpfile,
        Open("a"),
        Close,
        Link("a", "e/a"),
        Link(OPEN, "c"),
        Remove("a"),
        Remove("b"),
        Remove("d/a"),
        Remove("e"),
        Rename("a", "c"),
        Rename("a", "b"),
        Rename("b", "d/a"),
        Rename("e", "d/e"),
        Rename("d", "e/d"),
        Exchange("a", "b"),
        Exchange("b", "d/e"),
        Whiteout("a", "d/b"),
        SetAttr("a", 0o600),
        Pin("a", Some(1)),
        Pin("d/a", Some(0)),
        Xattr("a", "user.x", None),
        Xattr("b", "user.x", Some(301)),
        Xattr("d", "user.big", Some(9000)),
        Append(OPEN, 99, How::Sync),
        Write("d/a", 7, 3 * BLOCK, How::Plain),
        Write("d/a", BLOCK + 7, 30, How::Sync),
        Store("d/a", 3),
        Warm("b"),
        Reclaim,
        Evict,
        Background(400),
        Checkpoint,
        Remount(false),
        Remount(true),
        AddDisk(1),
        RemoveDisk(1),
    ];
    for (file, other_tier) in [("a", 1), ("b", 0)] {
        ops.extend([
            Append(file, 13, How::Sync),
            Append(file, BLOCK + 3, How::Sync),
            Append(file, 3 * BLOCK, How::Plain),
            Append(file, 200, How::FaultAfter(77)),
            Write(file, BLOCK + 9, 30, How::Sync),
            Write(file, BLOCK + 12, 4, How::SameTick),
            Write(file, 4000, BLOCK + 200, How::Sync),
            Write(file, 5 * BLOCK + 1, 10, How::Sync),
            Write(file, 100, 3 * BLOCK, How::Direct),
            Write(file, BLOCK, 3 * BLOCK, How::Direct),
            Write(file, 0, 4 * BLOCK, How::FaultAfter(BLOCK + 10)),
            Write(file, 5 * BLOCK, 3 * BLOCK, How::Plain),
            Truncate(file, 0),
            Truncate(file, BLOCK + 33),
            Truncate(file, 4 * BLOCK + 5),
            Allocate(file, BLOCK, 4 * BLOCK, true),
            Punch(file, 1000, 2 * BLOCK - 950),
            Collapse(file, 0, 1),
            Insert(file, 1, 2),
            Fsync(file),
            Load(file, 2 * BLOCK),
            Store(file, BLOCK + 1),
            CachedStore(file, BLOCK + 2),
            Migrate(file, other_tier),
            Migrate(file, 1 - other_tier),
            Migrate(file, 2),
        ]);
    }
    ops
}

/// A sequence of `len` operations that follows from `seed`, after some tuning.
pub fn random(seed: u64, len: usize) -> Vec<Op> {
    let rng = &mut Rng::with_seed(seed);
    let mut ops = Vec::new();
    // The movers have work from the start, or only once PM is half full.
    if rng.bool() {
        ops.push(Tune(Tunable::MaxUtilization, "1"));
    }
    if rng.u8(..4) == 0 {
        ops.extend([
            Tune(Tunable::LogUtilization, "1"),
            Tune(Tunable::TierUtilization, "1"),
        ]);
    }
    ops.extend([BORROW, REWRITE_REGIONS].iter().filter(|_| rng.bool()));
    ops.extend((0..len).map(|_| match rng.u8(..10) {
        0..6 => on_data(rng),
        6..9 => on_names(rng),
        _ => on_volume(rng),
    }));
    ops
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// Up to so many blocks, often at or beside a boundary.
fn bytes(rng: &mut Rng, blocks: u64) -> u64 {
    let anywhere = rng.u64(..BLOCK);
    rng.u64(..blocks) * BLOCK + pick(rng, &[0, 0, 1, 7, BLOCK - 1, anywhere, anywhere])
}

fn on_data(rng: &mut Rng) -> Op {
    let file = pick(rng, &["a", "a", "b", "b", "b", "c", "d/a", OPEN]);
    let (offset, len) = (bytes(rng, 10), bytes(rng, 6).max(1));
    let fault = How::FaultAfter(rng.u64(..len));
    let how = pick(
        rng,
        &[
            How::Plain,
            How::Plain,
            How::Plain,
            How::Sync,
            How::Sync,
            How::Direct,
            fault,
        ],
    );
    match rng.u8(..34) {
        0..4 => Write(file, offset, len, how),
        4 => Write(
            file,
            offset / BLOCK * BLOCK,
            len.next_multiple_of(BLOCK),
            How::Direct,
        ),
        5..9 => Write(file, offset / 2, rng.u64(1..300), how),
        9 => Write(file, offset / 2, rng.u64(1..9), How::SameTick),
        10 => Append(file, len, how),
        11 | 12 => Append(file, rng.u64(1..300), how),
        13 | 14 => Truncate(file, offset),
        15 => Allocate(file, offset, len, rng.bool()),
        16 => Punch(file, offset, len),
        17 => Collapse(file, rng.u64(..4), rng.u64(1..4)),
        18 => Insert(file, rng.u64(..6), rng.u64(1..3)),
        19 => Fsync(file),
        20 => Load(file, offset),
        21 => Store(file, offset),
        22 => Read(file, rng.bool()),
        23 => Pin(file, pick(rng, &[None, None, Some(0), Some(1), Some(2)])),
        24 => Create(file),
        25 => Peek(file, offset),
        26..29 => CachedStore(file, offset),
        29 | 30 => Warm(file),
        _ => Migrate(file, rng.u8(..3)),
    }
}

fn on_names(rng: &mut Rng) -> Op {
    let paths = [
        "a", "b", "c", "d", "e", "d/a", "d/b", "d/e", "e/a", "d/e/a", LONG_NAME, OPEN,
    ];
    let (path, other) = (pick(rng, &paths), pick(rng, &paths));
    match rng.u8(..20) {
        0..3 => Create(path),
        3 | 4 => Mkdir(pick(rng, &["d", "e", "d/e"])),
        5 => Symlink(path, pick(rng, &[1, 48, 49, 161, 4095])),
        6 => pick(rng, &[Mknod(path), Tmpfile, Close]),
        7 => Open(path),
        8 | 9 => Link(path, other),
        10..13 => Remove(path),
        13 | 14 => Rename(path, other),
        15 => pick(rng, &[Exchange(path, other), Whiteout(path, other)]),
        16 => SetAttr(path, rng.u16(..0o7777)),
        _ => {
            let len = pick(rng, &[0, 31, 33, 200, 3500, 3504, 3505, 9000, 65536]);
            Xattr(
                path,
                pick(rng, &["user.x", "user.big"]),
                (rng.u8(..3) > 0).then_some(len),
            )
        }
    }
}

fn on_volume(rng: &mut Rng) -> Op {
    let switch = pick(
        rng,
        &[
            Tunable::Journal,
            Tunable::JournalBorrow,
            Tunable::JournalDelta,
            Tunable::JournalCollect,
            Tunable::JournalWear,
            Tunable::CacheDemoted,
        ],
    );
    match rng.u8(..14) {
        0..5 => Background(pick(rng, &[0, 1, 3, 40, 400])),
        5 | 6 => Reclaim,
        7 | 8 => Evict,
        9 => Checkpoint,
        10 => Remount(rng.bool()),
        11 => Tune(switch, pick(rng, &["on", "on", "off"])),
        12 => AddDisk(rng.u8(1..4)),
        _ => RemoveDisk(rng.usize(2..4)),
    }
}
