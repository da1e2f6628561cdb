// SPDX-License-Identifier: GPL-2.0

//! `tpfs status`

mod draw;
mod sample;

use crate::{mounted::Node, terminal::new_frame, text::About};
use anyhow::Result;
use sample::Sample;
use std::{
    io::{self, Write},
    path::PathBuf,
    thread,
    time::Duration,
};
use tpfs_engine::MoverState;

const REFRESH: Duration = Duration::from_secs(1);

/// How long a single report watches busy movers, to learn their rates.
const GLANCE: Duration = Duration::from_millis(250);

/// Show how full each tier is, where reads and writes went, and what the movers are doing
#[derive(clap::Args)]
pub struct Status {
    /// Print JSON, on one line
    #[arg(long)]
    json: bool,
    /// Report again every second, until interrupted
    #[arg(long)]
    watch: bool,
    /// Any directory of the volume
    dir: PathBuf,
}

impl Status {
    pub fn run(self) -> Result<()> {
        let mut sample = self.sample(None)?;
        if !self.watch && sample.mover() == Some(MoverState::Working) {
            thread::sleep(GLANCE);
            sample = self.sample(Some(&sample))?;
        }
        loop {
            let report = match (self.json, self.watch) {
                (true, _) => format!("{}\n", sample.json()),
                (false, true) => format!("{}{sample}", new_frame()),
                (false, false) => sample.to_string(),
            };
            io::stdout().write_all(report.as_bytes())?;
            if !self.watch {
                return Ok(());
            }
            thread::sleep(REFRESH);
            sample = self.sample(Some(&sample))?;
        }
    }

    /// The directory is open only meanwhile, so watching does not keep the volume from unmounting.
    fn sample(&self, previous: Option<&Sample>) -> Result<Sample> {
        Sample::take(&Node::open(&self.dir)?, previous).about(&self.dir)
    }
}
