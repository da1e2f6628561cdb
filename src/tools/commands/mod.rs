// SPDX-License-Identifier: GPL-2.0

//! The commands. Help, man pages and completions all come from their argument definitions.

mod device;
mod fsck;
mod generate;
mod map;
mod migrate;
mod mkfs;
mod mount;
mod pin;
mod probe;
mod status;
mod upgrade;
mod uuid;

use anyhow::Result;
use clap::CommandFactory;

/// The commands that also answer as `NAME.tpfs`.
pub const HELPERS: [&str; 3] = ["mkfs", "fsck", "mount"];

/// Make, mount, check and manage TPFS, a file system tiered over persistent memory and disks
#[derive(clap::Parser)]
#[command(name = "tpfs", version, propagate_version = true)]
pub enum Command {
    Status(status::Status),
    Map(map::Map),
    Migrate(migrate::Migrate),
    Pin(pin::Pin),
    Unpin(pin::Unpin),
    #[command(subcommand)]
    Device(device::Device),
    Mkfs(mkfs::Mkfs),
    Fsck(fsck::Fsck),
    Mount(mount::Mount),
    Upgrade(upgrade::Upgrade),
    Uuid(uuid::NewUuid),
    Probe(probe::Probe),
    #[command(hide = true)]
    ManPages(generate::ManPages),
    #[command(hide = true)]
    Completions(generate::Completions),
}

impl Command {
    /// The definition of one of the [`HELPERS`], as a program of its own.
    pub fn helper(name: &str) -> Option<clap::Command> {
        let command = Self::command().find_subcommand(name)?.clone();
        Some(
            command
                .name(format!("{name}.tpfs"))
                .version(env!("CARGO_PKG_VERSION")),
        )
    }

    /// Runs the command, and returns its exit status.
    pub fn run(self) -> Result<u8> {
        let done = |()| 0;
        let all_done = |all: bool| u8::from(!all);
        match self {
            Self::Status(command) => command.run().map(done),
            Self::Map(command) => command.run().map(all_done),
            Self::Migrate(command) => Ok(all_done(command.run())),
            Self::Pin(command) => Ok(all_done(command.run())),
            Self::Unpin(command) => Ok(all_done(command.run())),
            Self::Device(command) => command.run().map(done),
            Self::Mkfs(command) => command.run().map(done),
            Self::Fsck(command) => command.run(),
            Self::Mount(command) => command.run().map(done),
            Self::Upgrade(command) => command.run().map(done),
            Self::Uuid(command) => command.run().map(done),
            Self::Probe(command) => command.run().map(done),
            Self::ManPages(command) => command.run().map(done),
            Self::Completions(command) => command.run().map(done),
        }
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
