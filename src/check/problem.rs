// SPDX-License-Identifier: GPL-2.0

//! What the checker can find wrong.

use std::fmt;
use tpfs_engine::{
    format::{Device, Ino, InodePlace, InodeState, Run},
    Error,
};

/// One thing wrong with a volume. It displays as one line, which names inodes by number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Problem {
    /// A disk cannot be reached.
    MissingDisk {
        /// The disk.
        device: Device,
        /// Whether it is known to hold nothing.
        is_empty: bool,
    },
    /// This block of PM has bad sectors, and holds metadata that cannot move.
    BadPm(u64),
    /// A copy of the superblock is not whole, or not current.
    Superblock {
        /// Where the copy lies.
        block: u64,
        /// Whether a crash in the middle of writing it would explain that.
        torn: bool,
    },
    /// The transaction journal with this index is damaged.
    Transaction(usize),
    /// The data journal's superblock or some of its wear counts are damaged.
    Journal,
    /// The word of the inode map with this index is damaged.
    MapWord(u64),
    /// The inode map is wrong about a block.
    InodePage {
        /// The PM block.
        page: u64,
        /// Whether the map lists it.
        listed: bool,
    },
    /// An inode's state word is damaged.
    State {
        /// The inode.
        ino: Ino,
        /// What the word must have said, unless nothing tells.
        evident: Option<InodeState>,
    },
    /// A place is not clearly free, though the inode that it seems to hold lies elsewhere.
    Twin {
        /// The inode.
        ino: Ino,
        /// The place that is to be freed.
        place: InodePlace,
    },
    /// An inode cannot be loaded.
    Inode {
        /// The inode.
        ino: Ino,
        /// The first thing that stops it.
        cause: Error,
        /// What salvage cannot bring back.
        loss: Loss,
    },
    /// Blocks have two owners.
    Shared {
        /// The blocks.
        run: Run,
        /// The owner with the better claim.
        keeper: Owner,
        /// The other.
        loser: Owner,
    },
    /// An extent that is in doubt leaves no PM to repair with. Only a repair finds this.
    Hoard {
        /// The file.
        ino: Ino,
        /// The extent's first file block.
        start: u64,
        /// Its length.
        len: u64,
    },
    /// The root is not a directory in use.
    Root,
    /// An inode awaits deletion, though it has a name or holds some.
    WantedOrphan(Ino),
    /// A directory holds a name that it must not.
    Name {
        /// The directory.
        dir: Ino,
        /// The name's cookie.
        cookie: u64,
        /// What it leads to.
        ino: Ino,
        /// Why it must go.
        fault: NameFault,
    },
    /// An inode in use has no name.
    Unreachable(Ino),
    /// An inode miscounts its names.
    LinkCount {
        /// The inode.
        ino: Ino,
        /// What it says.
        recorded: u32,
        /// How many it has.
        found: u32,
    },
    /// A directory is wrong about which directory holds it.
    Parent {
        /// The directory.
        ino: Ino,
        /// What it says.
        recorded: Ino,
        /// Where its name is.
        found: Ino,
    },
    /// The free space saved at unmount is damaged, or is not what the logs leave free.
    SavedSpace,
}

/// How much of an inode is beyond salvage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// Every record is there.
    Nothing,
    /// Some of its changes are, or may be, gone.
    Part,
    /// Nothing of use is left.
    All,
}

/// Why a name must go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NameFault {
    /// It leads to no inode of its type.
    Dangling,
    /// It leads to a directory that has a better name.
    Extra,
    /// It makes a directory its own ancestor.
    Loop,
}

/// What blocks are used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    /// They hold inodes.
    InodeTable,
    /// They hold an inode's log.
    Log(Ino),
    /// They hold a file's data.
    Data {
        /// The file.
        ino: Ino,
        /// The file block that the first of them holds.
        start: u64,
    },
}

impl Owner {
    /// The inode that the blocks belong to.
    pub fn ino(self) -> Option<Ino> {
        match self {
            Self::InodeTable => None,
            Self::Log(ino) | Self::Data { ino, .. } => Some(ino),
        }
    }
}

impl Problem {
    /// Whether a crash can leave this, and the next mount mends it.
    pub fn is_harmless(&self) -> bool {
        matches!(self, Self::Superblock { torn: true, .. })
    }

    /// Whether something is, or may be, gone for good once it is repaired.
    pub fn is_lossy(&self) -> bool {
        match *self {
            Self::State { evident, .. } => evident.is_none(),
            Self::Inode { loss, .. } => loss != Loss::Nothing,
            Self::MissingDisk { .. }
            | Self::Shared { .. }
            | Self::Hoard { .. }
            | Self::Root
            | Self::Name { .. } => true,
            _ => false,
        }
    }

    /// What repair does about it.
    pub fn remedy(&self) -> &'static str {
        match *self {
            Self::MissingDisk { .. } => "taken out of the volume",
            Self::BadPm(_) => "cleared",
            Self::Superblock { .. } => "rewritten from the other copy",
            Self::Transaction(_) | Self::Journal => "reset",
            Self::MapWord(_) | Self::InodePage { .. } => "rebuilt from the inodes",
            Self::State { evident: None, .. } => "freed, since nothing leads to it",
            Self::State { .. } => "restored",
            Self::Twin { .. } => "freed, and the later copy kept",
            Self::Inode { loss, .. } => match loss {
                Loss::Nothing => "rewritten, with nothing lost",
                Loss::Part => "salvaged, but some of its contents or attributes may be lost",
                Loss::All => "lost, with nothing to salvage",
            },
            Self::Shared { .. } => "separated, but either may have lost data there",
            Self::Hoard { .. } => "made a hole, so their data is lost",
            Self::Root => "replaced by an empty one",
            Self::WantedOrphan(_) => "kept",
            Self::Name { .. } => "the name is lost",
            Self::Unreachable(_) => "moved to lost+found",
            Self::LinkCount { .. } | Self::Parent { .. } => "corrected",
            Self::SavedSpace => "discarded",
        }
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::InodeTable => write!(f, "the inode table"),
            Self::Log(ino) => write!(f, "the log of inode {ino}"),
            Self::Data { ino, start } => write!(f, "inode {ino} (from its block {start})"),
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::MissingDisk { device, is_empty } => {
                let contents = if is_empty { ", and holds nothing" } else { "" };
                write!(f, "disk {} is missing{contents}", device.index())
            }
            Self::BadPm(block) => write!(f, "block {block} of PM has bad sectors"),
            Self::Superblock { block, torn } => {
                let state = if torn { "half written" } else { "damaged" };
                write!(f, "the superblock in block {block} is {state}")
            }
            Self::Transaction(index) => write!(f, "transaction journal {index} is damaged"),
            Self::Journal => write!(f, "the data journal's headers are damaged"),
            Self::MapWord(index) => write!(f, "word {index} of the inode map is damaged"),
            Self::InodePage { page, listed: true } => {
                write!(f, "the inode map lists block {page}, which holds no inodes")
            }
            Self::InodePage { page, .. } => {
                write!(f, "the inode map omits block {page}, which holds inodes")
            }
            Self::State { ino, .. } => write!(f, "inode {ino}: its state word is damaged"),
            Self::Twin { ino, place } => {
                write!(f, "inode {ino}: block {} has an old copy of it", place.page)
            }
            Self::Inode { ino, cause, .. } => write!(f, "inode {ino}: {cause}"),
            Self::Shared { run, keeper, loser } => {
                let (first, last) = (run.addr.block(), run.addr.block() + run.len - 1);
                write!(
                    f,
                    "blocks {first}-{last} of device {}",
                    run.addr.device().index()
                )?;
                write!(f, " belong to both {keeper} and {loser}")
            }
            Self::Hoard { ino, start, len } => {
                let last = start + len - 1;
                write!(
                    f,
                    "inode {ino}: its blocks {start}-{last} take PM's reserve"
                )
            }
            Self::Root => write!(f, "the root directory is missing"),
            Self::WantedOrphan(ino) => write!(f, "inode {ino} awaits deletion but is in use"),
            Self::Name {
                dir, ino, fault, ..
            } => {
                let fault = match fault {
                    NameFault::Dangling => "is free or of another type",
                    NameFault::Extra => "is a directory with another name",
                    NameFault::Loop => "is one of its ancestors",
                };
                write!(f, "directory {dir} names inode {ino}, which {fault}")
            }
            Self::Unreachable(ino) => write!(f, "inode {ino} is in use but has no name"),
            Self::LinkCount {
                ino,
                recorded,
                found,
            } => {
                write!(f, "inode {ino} has link count {recorded}, not {found}")
            }
            Self::Parent {
                ino,
                recorded,
                found,
            } => {
                write!(f, "directory {ino} has parent {recorded}, not {found}")
            }
            Self::SavedSpace => write!(f, "the saved free space is damaged or wrong"),
        }
    }
}
