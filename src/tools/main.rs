// SPDX-License-Identifier: GPL-2.0

//! `tpfs`, which also answers as `mkfs.tpfs`, `fsck.tpfs` and `mount.tpfs`.

mod commands;
mod devices;
mod mounted;
mod naming;
mod terminal;
mod text;

use clap::{CommandFactory, FromArgMatches};
use commands::{Command, HELPERS};
use std::{env, ffi::OsString, io, path::Path, process::ExitCode};

/// What a shell reports for a program killed by SIGPIPE.
const CLOSED_PIPE: u8 = 128 + 13;

fn main() -> ExitCode {
    let mut arguments: Vec<OsString> = env::args_os().collect();
    let called = arguments.first().and_then(|it| Path::new(it).file_name());
    let called = called.and_then(|it| it.to_str()).unwrap_or_default();
    let helper = HELPERS
        .into_iter()
        .find(|&helper| called.strip_suffix(".tpfs") == Some(helper));

    let mut definition = Command::command().bin_name("tpfs");
    let mut program = "tpfs".to_owned();
    if let Some(helper) = helper {
        program = format!("{helper}.tpfs");
        arguments.insert(1, helper.into());
        if let Some(mut alone) = Command::helper(helper) {
            let usage = alone.render_usage().to_string();
            let usage = usage.trim_start_matches("Usage: ").to_owned();
            definition = definition
                .mut_subcommand(helper, |it| it.display_name(&program).override_usage(usage));
        }
    }

    let name = arguments.get(1).and_then(|it| it.to_str());
    let statuses = commands::exit_statuses(name.unwrap_or_default());
    let parsed = definition
        .try_get_matches_from(&arguments)
        .and_then(|matches| Command::from_arg_matches(&matches));
    let status = match parsed.map(Command::run) {
        Ok(Ok(status)) => status,
        Ok(Err(error)) if is_closed_pipe(&error) => CLOSED_PIPE,
        Ok(Err(error)) => {
            text::complain(&program, &error);
            statuses.failure
        }
        Err(usage) => {
            let _ = usage.print();
            u8::from(usage.use_stderr()) * statuses.usage
        }
    };
    status.into()
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let error = error.downcast_ref::<io::Error>();
    error.is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe)
}
