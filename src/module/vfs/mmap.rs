// SPDX-License-Identifier: GPL-2.0

//! Memory mappings. The engine promotes and locks what is touched; DAX maps it.

use super::engine;
use crate::{
    errno::Result,
    platform::{mirror_size, File, Tpfs},
};
use linux::fs::{DaxOperations, PageFault};
use tpfs_engine::{Fault, Mapping};

impl DaxOperations for Tpfs {
    fn mmap(file: &File) -> Result {
        engine(file.inode())?;
        file.accessed();
        Ok(())
    }

    fn fault(page_fault: &PageFault<'_, Self>) -> Result {
        let sb = page_fault.file().inode().sb();
        if page_fault.is_shared_write() {
            sb.unfrozen_for_fault(|| {
                page_fault.file().modified()?;
                resolve(page_fault, true)
            })
        } else {
            sb.data()
                .gate
                .pass(|may_change| resolve(page_fault, may_change))
        }
    }
}

fn resolve(page_fault: &PageFault<'_, Tpfs>, may_change: bool) -> Result {
    let inode = page_fault.file().inode();
    let (volume, body) = engine(inode)?;
    let fault = Fault {
        block: page_fault.block(),
        huge: page_fault.is_huge(),
        write: page_fault.is_shared_write(),
        may_change,
    };
    volume.fault(body, fault, |mapping| match mapping {
        Mapping::Pm(_) | Mapping::Hole => {
            mirror_size(inode);
            if fault.huge {
                body.cache().note_huge_page();
            }
            if fault.write {
                body.cache().drop_copies();
            }
            page_fault.map();
            Ok(())
        }
        Mapping::Small => Ok(()),
        Mapping::Copy(read) => {
            // If another mapping has the block's PM, its next store must fault and drop this copy.
            inode.flush_stores(&(fault.block..fault.block + 1))?;
            body.cache()
                .add_copy(|| page_fault.map_copy(|page| Ok(read(page)?)))
        }
    })?
}
