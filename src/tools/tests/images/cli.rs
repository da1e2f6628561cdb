// SPDX-License-Identifier: GPL-2.0

//! Runs the tools in a directory of their own. Disks are sought only beside an image, so no test
//! looks at a block device.

use std::{
    ffi::OsStr,
    fs::{self, File},
    os::unix::{fs::FileExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};
use tempfile::TempDir;

pub const MIB: u64 = 1 << 20;

pub struct Sandbox(TempDir);

/// What a command said, on both streams, and how it ended.
pub struct Outcome {
    pub status: i32,
    pub text: String,
}

impl Outcome {
    #[track_caller]
    pub fn expect(&self, status: i32, phrase: &str) {
        let Self {
            status: found,
            text,
        } = self;
        assert!(
            *found == status && text.contains(phrase),
            "status {found}: {text}"
        );
    }
}

impl Sandbox {
    /// A directory with an empty image of 16 MiB under each name.
    pub fn with(names: &[&str]) -> Self {
        let sandbox = Self(TempDir::new().unwrap());
        names.iter().for_each(|name| sandbox.add(name, 16 * MIB));
        sandbox
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn add(&self, name: impl AsRef<Path>, bytes: u64) {
        File::create(self.path(name))
            .unwrap()
            .set_len(bytes)
            .unwrap();
    }

    pub fn patch(&self, name: &str, offset: u64, bytes: &[u8]) {
        let file = File::options().write(true).open(self.path(name)).unwrap();
        file.write_all_at(bytes, offset).unwrap();
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tpfs"));
        command
            .arg0(program)
            .current_dir(self.0.path())
            .stdin(Stdio::null());
        command
    }

    pub fn run_with(
        &self,
        program: &str,
        arguments: impl IntoIterator<Item: AsRef<OsStr>>,
    ) -> Outcome {
        let output = self.command(program).args(arguments).output().unwrap();
        Outcome {
            status: output.status.code().unwrap(),
            text: String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        }
    }

    /// Runs a command whose words have no spaces.
    pub fn run(&self, line: &str) -> Outcome {
        let mut words = line.split(' ');
        self.run_with(words.next().unwrap(), words)
    }

    /// Runs a command that must write to no file.
    #[track_caller]
    pub fn run_harmless(&self, line: &str) -> Outcome {
        let stamps = || {
            let entries = fs::read_dir(self.0.path()).unwrap().map(Result::unwrap);
            Vec::from_iter(
                entries.map(|it| (it.file_name(), it.metadata().unwrap().modified().unwrap())),
            )
        };
        for (name, _) in stamps() {
            File::open(self.path(name))
                .unwrap()
                .set_modified(std::time::UNIX_EPOCH)
                .unwrap();
        }
        let before = stamps();
        let outcome = self.run(line);
        assert_eq!(stamps(), before, "{line} wrote");
        outcome
    }

    /// Runs a command that must fail with one line, and write nothing.
    #[track_caller]
    pub fn refuses(&self, line: &str, status: i32, phrase: &str) {
        let outcome = self.run_harmless(line);
        outcome.expect(status, phrase);
        assert_eq!(outcome.text.lines().count(), 1, "{}", outcome.text);
    }
}
