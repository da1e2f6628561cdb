// SPDX-License-Identifier: GPL-2.0

//! What the remaining commands do without a mount.

use crate::cli::Sandbox;
use std::{
    fs,
    os::{fd::OwnedFd, unix::net::UnixStream},
};

#[test]
fn a_wrong_path_gives_one_clear_line() {
    let sandbox = Sandbox::with(&["image"]);
    for command in ["status", "map", "migrate --to 1", "pin --tier 0", "unpin"] {
        sandbox.refuses(
            &format!("tpfs {command} absent"),
            1,
            "tpfs: absent: No such file or directory\n",
        );
        sandbox.refuses(
            &format!("tpfs {command} ."),
            1,
            "tpfs: .: is not on a TPFS mount\n",
        );
    }
    for command in ["add", "evacuate", "remove"] {
        sandbox.refuses(
            &format!("tpfs device {command} . image"),
            1,
            "is not on a TPFS mount",
        );
    }
    sandbox.refuses("tpfs probe image", 1, "image: holds no TPFS superblock");
    sandbox.refuses("mount.tpfs image . -f", 32, "image: is not a block device");
    sandbox.refuses("mount.tpfs image image -f", 32, "image: is not a directory");
}

#[test]
fn a_closed_pipe_is_no_error_to_report() {
    let sandbox = Sandbox::with(&["pm"]);
    for (line, status) in [("mkfs pm", 0), ("fsck pm", 0), ("probe pm", 141)] {
        let (closed, _) = UnixStream::pair().unwrap();
        let mut command = sandbox.command("tpfs");
        let output = command
            .args(line.split(' '))
            .stdout(OwnedFd::from(closed))
            .output()
            .unwrap();
        assert_eq!(
            (output.status.code(), &*output.stderr),
            (Some(status), &b""[..]),
            "{line}"
        );
    }
}

#[test]
fn man_pages_and_completions_follow_the_arguments() {
    let sandbox = Sandbox::with(&[]);
    sandbox.run("tpfs man-pages out").expect(0, "");
    sandbox.run("tpfs completions out").expect(0, "");
    for (file, phrase) in [
        ("tpfs.8", "migrate"),
        ("mkfs.tpfs.8", r"journal\-size"),
        ("tpfs-device-evacuate.8", "cancel"),
        ("tpfs.bash", "--watch"),
        ("_fsck.tpfs", "Check fully"),
    ] {
        let text = fs::read_to_string(sandbox.path("out").join(file)).expect(file);
        assert!(text.contains(phrase), "{file}");
    }
}
