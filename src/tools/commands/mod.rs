// SPDX-License-Identifier: GPL-2.0

//! The commands. Help, man pages and completions all come from their argument definitions.

mod mkfs;
mod mount;

use anyhow::Result;

/// The commands that also answer as `NAME.tpfs`.
pub const HELPERS: [&str; 3] = ["mkfs", "fsck", "mount"];

/// Make, mount, check and manage TPFS, a file system tiered over persistent memory and disks
#[derive(clap::Parser)]
#[command(name = "tpfs", version, propagate_version = true)]
pub enum Command {
    Mkfs(mkfs::Mkfs),
    Mount(mount::Mount),
}

impl Command {
    /// Runs the command, and returns its exit status.
    pub fn run(self) -> Result<u8> {
        match self {
            Self::Mkfs(command) => command.run()?,
            Self::Mount(command) => command.run()?,
        }
        Ok(0)
    }
}

/// How a command exits when it cannot do its job.
pub struct ExitStatuses {
    pub usage: u8,
    pub failure: u8,
}

/// fsck(8) and mount(8) prescribe the statuses of their helpers.
pub fn exit_statuses(command: &str) -> ExitStatuses {
    let (usage, failure) = match command {
        "fsck" => (16, 8),
        "mount" => (1, 32),
        _ => (2, 1),
    };
    ExitStatuses { usage, failure }
}
