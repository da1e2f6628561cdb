// SPDX-License-Identifier: GPL-2.0

//! What goes on while a file is being settled, and settling many at once.

use super::{numbered, threads::write, BLOCK};
use crate::{
    observe::contents,
    op::{How::*, Op::*},
    rig::{recover, Rig, Shape},
    workload::SCALED,
    world::{Inode, Machine, Volume},
};
use std::{sync::mpsc, thread, time::Duration};

const SHAPE: Shape = Shape {
    pm: 1024,
    journal: 16,
    disks: &[(1024, 1)],
};

/// A file with four blocks in PM, and then four and a bit in the cache.
fn with_cached_file() -> Rig {
    let mut rig = Rig::new(SHAPE, 0);
    rig.run(&SCALED);
    rig.run(&[Create("a"), Append("a", 4 * BLOCK, Sync)]);
    rig.machine.record();
    rig.run(&[Append("a", 4 * BLOCK + 100, Plain)]);
    assert!(rig.inode("a").unwrap().has_unsynced_data());
    rig
}

impl Rig {
    /// Runs `work` between the next flush and its commit.
    fn after_next_flush(&self, work: impl FnOnce(&Volume, &Inode) + Send + 'static) {
        let (volume, file) = (self.volume.clone(), self.inode("a").unwrap());
        self.machine.state().faults.after_flush = Some(Box::new(move || work(&volume, &file)));
    }

    /// Syncs the file, and returns what a power cut would then leave of it.
    fn sync_and_crash(&self) -> Vec<u8> {
        let file = self.inode("a").unwrap();
        self.volume.fsync(&file).unwrap();
        let durable = self.machine.take_crash_points().pop().unwrap().durable;
        let copy = recover(&Machine::new(durable), 0).unwrap();
        let found = contents(&copy, &copy.inode(file.ino()).unwrap(), false);
        found.unwrap()
    }

    fn present_contents(&self) -> Vec<u8> {
        contents(&self.volume, &self.inode("a").unwrap(), false).unwrap()
    }
}

#[test]
fn what_misses_a_flush_is_left_for_the_next() {
    let changes: [fn(&Volume, &Inode); 3] = [
        |volume, file| write(volume, file, None, b"appended", false),
        |volume, file| write(volume, file, Some(20 * BLOCK), b"beyond", false),
        |volume, file| {
            file.cache()
                .store(volume, file, 5 * BLOCK, b"stored")
                .unwrap()
        },
    ];
    for (change, is_written_back) in changes.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let rig = with_cached_file();
        let before = rig.present_contents();
        rig.after_next_flush(move |volume, file| {
            change(volume, file);
            if is_written_back {
                file.cache().reclaim(volume, file);
            }
        });
        assert!(rig.sync_and_crash() == before);
        assert!(rig.present_contents() != before);
        assert!(rig.sync_and_crash() == rig.present_contents());
    }
}

#[test]
fn only_a_write_over_sealed_blocks_waits_for_their_flush() {
    let rig = with_cached_file();
    let (tell, hear) = mpsc::channel();
    let (volume, file) = (rig.volume.clone(), rig.inode("a").unwrap());
    rig.after_next_flush(move |here, same_file| {
        let overwrite =
            thread::spawn(move || write(&volume, &file, Some(5 * BLOCK), b"late", false));
        // Ample for it to finish, were it not made to wait.
        thread::sleep(Duration::from_millis(100));
        assert!(!overwrite.is_finished());
        write(here, same_file, Some(0), b"in PM", true);
        contents(here, same_file, false).unwrap();
        tell.send(overwrite).unwrap();
    });
    let first = rig.sync_and_crash();
    hear.recv().unwrap().join().unwrap();
    assert!(first.starts_with(b"in PM"));
    assert!(rig.sync_and_crash()[5 * BLOCK as usize..].starts_with(b"late"));
}

#[test]
fn listed_files_share_one_flush() {
    let mut rig = with_cached_file();
    let paths: Vec<_> = (0..5).map(|index| numbered("f", index)).collect();
    for &path in &paths {
        rig.run(&[Create(path), Append(path, 5 * BLOCK, Plain)]);
        rig.volume.sync_soon(&rig.inode(path).unwrap()).unwrap();
    }
    let is_unsynced = |rig: &Rig, path| rig.inode(path).unwrap().has_unsynced_data();
    assert!(paths.iter().all(|path| is_unsynced(&rig, path)));
    rig.machine.take_crash_points();

    let machine = rig.machine.clone();
    rig.after_next_flush(move |_, _| {
        machine.state().faults.after_flush = Some(Box::new(|| panic!("a second flush")));
    });
    rig.volume.sync_listed().unwrap();
    assert!(rig.machine.state().faults.after_flush.take().is_some());
    rig.crash_since_last_point();
    for &path in &paths {
        let id = rig.model.find(path).unwrap();
        rig.model.node(id).unsynced = None;
    }
    rig.crash_now();

    rig.volume.sync_soon(&rig.inode("a").unwrap()).unwrap();
    rig.run(&[Background(3)]);
    assert!(!is_unsynced(&rig, "a"), "the movers leave a listed file");
}
