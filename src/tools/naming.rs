// SPDX-License-Identifier: GPL-2.0

//! The options that give a volume its label and its UUID.

use anyhow::{ensure, Result};
use std::{ffi::OsString, os::unix::ffi::OsStrExt};
use tpfs_engine::{format::MAX_LABEL_LEN, seam::Host};
use tpfs_host::Unmounted;
use uuid::Uuid;

#[derive(clap::Args)]
pub struct Naming {
    /// Name the volume, in up to 64 bytes
    #[arg(short = 'L', long)]
    label: Option<OsString>,
    /// Give the volume this UUID instead of a random one
    #[arg(short = 'U', long, value_parser = parse_uuid)]
    uuid: Option<Uuid>,
}

impl Naming {
    pub fn label(&self) -> Result<Option<&[u8]>> {
        let label = self.label.as_deref().map(OsStrExt::as_bytes);
        let len = label.map_or(0, <[u8]>::len);
        ensure!(
            len <= MAX_LABEL_LEN,
            "the label is too long: it has {len} bytes and may have {MAX_LABEL_LEN}"
        );
        Ok(label)
    }

    pub fn uuid(&self) -> Uuid {
        self.uuid.unwrap_or_else(random_uuid)
    }
}

pub fn random_uuid() -> Uuid {
    let bits = Uuid::from_u64_pair(Unmounted.random(), Unmounted.random());
    uuid::Builder::from_random_bytes(bits.into_bytes()).into_uuid()
}

fn parse_uuid(text: &str) -> Result<Uuid, &'static str> {
    let uuid = Uuid::try_parse(text).ok().filter(|it| !it.is_nil());
    uuid.ok_or("expected a UUID such as 6f1c0e52-8a3d-4b7e-9c41-d2a5f0b3e798")
}
