// SPDX-License-Identifier: GPL-2.0

//! The operations that a test can ask for. They print as the code that makes them.

use tpfs_engine::{format::Tier, Tunable};

/// Names joined by slashes, from the root; or [`OPEN`].
pub type Path = &'static str;

/// Stands for the file that is held open, which may have no name.
pub const OPEN: Path = "@";

/// How a write is made. The engine still chooses where it goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum How {
    Plain,
    /// With `O_SYNC`.
    Sync,
    /// With `O_DIRECT`.
    Direct,
    /// In the same tick of the clock as the file's last change.
    SameTick,
    /// From a buffer of which only so many bytes can be read.
    FaultAfter(u64),
}

/// One step of a test. One that the VFS would refuse does nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Create(Path),
    Mkdir(Path),
    /// With a target of this length.
    Symlink(Path, usize),
    Mknod(Path),
    /// Makes a file with no name, and holds it open.
    Tmpfile,
    Open(Path),
    Close,
    /// Gives the first the second as another name.
    Link(Path, Path),
    /// Unlinks, or removes a directory.
    Remove(Path),
    Rename(Path, Path),
    Exchange(Path, Path),
    /// Renames, and leaves a whiteout.
    Whiteout(Path, Path),
    /// At an offset, so many bytes.
    Write(Path, u64, u64, How),
    Append(Path, u64, How),
    /// Reads the whole file; directly, if true.
    Read(Path, bool),
    /// Reads each block directly, so that those on disks get clean overlays.
    Warm(Path),
    Truncate(Path, u64),
    /// At an offset, so many bytes; extending the file, if true.
    Allocate(Path, u64, u64, bool),
    Punch(Path, u64, u64),
    /// At a block, so many blocks.
    Collapse(Path, u64, u64),
    Insert(Path, u64, u64),
    /// Sets the mode, the owner and the mtime together.
    SetAttr(Path, u16),
    Pin(Path, Option<Tier>),
    /// Gives the named attribute a value of this length, or removes it.
    Xattr(Path, &'static str, Option<usize>),
    Fsync(Path),
    /// Maps the block at this offset for reading, as `MAP_SYNC` does.
    Load(Path, u64),
    /// The same in a direct mapping that has not asked for PM.
    Peek(Path, u64),
    /// Changes the byte at this offset through a direct mapping, and flushes it.
    Store(Path, u64),
    /// Changes it through a mapping of the page cache, and scribbles after the end of the file.
    CachedStore(Path, u64),
    Migrate(Path, Tier),
    /// Writes the page cache back and empties it.
    Reclaim,
    /// Empties the inode cache.
    Evict,
    /// Lets so many seconds pass, and runs the movers until they rest.
    Background(i64),
    Checkpoint,
    /// Unmounts and mounts; after a checkpoint, if true.
    Remount(bool),
    Tune(Tunable, &'static str),
    /// Adds the first spare disk, on this tier.
    AddDisk(Tier),
    /// Empties the disk with this index, and removes it.
    RemoveDisk(usize),
}
