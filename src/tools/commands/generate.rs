// SPDX-License-Identifier: GPL-2.0

//! `tpfs man-pages` and `tpfs completions`, for packaging.

use super::{Command, HELPERS};
use crate::text::About;
use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;
use std::{
    fs,
    path::{Path, PathBuf},
};

/// Write the man pages into a directory
#[derive(clap::Args)]
pub struct ManPages {
    dir: PathBuf,
}

impl ManPages {
    pub fn run(self) -> Result<()> {
        fs::create_dir_all(&self.dir).about(&self.dir)?;
        for program in programs() {
            let mut program = program.disable_help_subcommand(true);
            program.build();
            write_pages(&program, &self.dir).about(&self.dir)?;
        }
        Ok(())
    }
}

fn write_pages(command: &clap::Command, dir: &Path) -> std::io::Result<()> {
    let source = concat!("tpfs-tools ", env!("CARGO_PKG_VERSION"));
    Man::new(command.clone())
        .section("8")
        .source(source)
        .generate_to(dir)?;
    let mut shown = command.get_subcommands().filter(|it| !it.is_hide_set());
    shown.try_for_each(|it| write_pages(it, dir))
}

/// Write completions for bash, fish and zsh into a directory
#[derive(clap::Args)]
pub struct Completions {
    dir: PathBuf,
}

impl Completions {
    pub fn run(self) -> Result<()> {
        fs::create_dir_all(&self.dir).about(&self.dir)?;
        for mut program in programs() {
            let name = program.get_name().to_owned();
            for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
                clap_complete::generate_to(shell, &mut program, &name, &self.dir)
                    .about(&self.dir)?;
            }
        }
        Ok(())
    }
}

/// `tpfs`, and each helper as a program of its own.
fn programs() -> Vec<clap::Command> {
    let mut programs = Vec::from_iter(HELPERS.into_iter().filter_map(Command::helper));
    programs.push(Command::command());
    programs
}
