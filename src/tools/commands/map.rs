// SPDX-License-Identifier: GPL-2.0

//! `tpfs map`

use crate::{
    mounted::{walk::walk, Node},
    terminal::{paint, percent},
    text::{counted, shown, About, Size},
};
use anyhow::Result;
use serde_json::{json, Value};
use std::{
    collections::BTreeMap,
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
};
use tpfs_engine::abi::{self, ExtentInfo, FileInfo};

const FILE_STRIP: usize = 64;
const TREE_STRIP: usize = 24;

/// Show where the data of a file or a tree lies, and why
///
/// A strip draws a file from start to end. Each digit is the tier that holds most of that part,
/// and a dot is a hole.
#[derive(clap::Args)]
pub struct Map {
    /// Print JSON: for a file, [{offset, length, tier, pm_bytes}] with an item for each contiguous extent
    #[arg(long)]
    json: bool,
    /// List only the files that have something on this device, given by its path or its UUID
    #[arg(long, value_name = "DEVICE")]
    device: Option<PathBuf>,
    /// A file, or a directory to be walked without following symbolic links
    path: PathBuf,
}

impl Map {
    /// Returns whether every file could be looked at.
    pub fn run(self) -> Result<bool> {
        let top = Node::open(&self.path)?;
        let mut out = BufWriter::new(io::stdout().lock());
        let mut all_well = true;
        if let Some(name) = &self.device {
            let index = top.find_device(&self.path, name)?.index;
            let files;
            (files, all_well) = files_on(top, &self.path, index);
            self.list(&mut out, &files)?;
        } else if top.is_dir() {
            let (pin, mut files) = (top.info().about(&self.path)?.pin, Vec::new());
            all_well = walk(top, &self.path, |node, path| {
                files.extend(
                    (!node.is_dir())
                        .then(|| File::read(node, path))
                        .transpose()?,
                );
                Ok(())
            });
            match self.json {
                true => writeln!(out, "{}", Value::from_iter(files.iter().map(File::json)))?,
                false => draw_tree(&mut out, &files, pin)?,
            }
        } else {
            let file = File::read(&top, &self.path).about(&self.path)?;
            match self.json {
                true => writeln!(out, "{}", file.extents_json())?,
                false => file.draw(&mut out)?,
            }
        }
        out.flush()?;
        Ok(all_well)
    }

    fn list(&self, out: &mut impl Write, files: &[(PathBuf, u64)]) -> io::Result<()> {
        if self.json {
            let item =
                |(path, bytes): &(PathBuf, u64)| json!({"path": path_json(path), "bytes": bytes});
            return writeln!(out, "{}", Value::from_iter(files.iter().map(item)));
        }
        for (path, bytes) in files {
            writeln!(out, "{:>9}  {}", Size(*bytes), shown(path))?;
        }
        Ok(())
    }
}

/// The files from `top` down that have blocks on the device with this index, and how many bytes
/// those are. Says too whether every file could be looked at.
pub fn files_on(top: Node, path: &Path, index: u32) -> (Vec<(PathBuf, u64)>, bool) {
    let mut files = Vec::new();
    let all_well = walk(top, path, |node, path| {
        let extents = if node.is_dir() {
            Vec::new()
        } else {
            node.extents()?
        };
        let there = extents.iter().filter(|it| it.device == index);
        let bytes: u64 = there.map(|it| it.length).sum();
        if bytes > 0 {
            files.push((path.to_owned(), bytes));
        }
        Ok(())
    });
    (files, all_well)
}

/// A path that is not UTF-8 is escaped as in text.
fn path_json(path: &Path) -> String {
    path.to_str()
        .map_or_else(|| shown(path).to_string(), str::to_owned)
}

struct File {
    path: PathBuf,
    size: u64,
    info: FileInfo,
    /// They end at or before `size`.
    extents: Vec<ExtentInfo>,
    /// For each of the [`contiguous`] extents, how much has an overlay in PM.
    pm_bytes: Vec<u64>,
}

impl File {
    fn read(node: &Node, path: &Path) -> Result<Self> {
        let extents = cut_at(node.size(), node.extents()?);
        let overlaid = |it: &ExtentInfo| match it.tier {
            0 => Ok(0),
            _ => node.overlaid_bytes(it.offset, it.length),
        };
        Ok(Self {
            path: path.to_owned(),
            size: node.size(),
            info: node.info()?,
            pm_bytes: contiguous(&extents)
                .iter()
                .map(overlaid)
                .collect::<Result<_, _>>()?,
            extents,
        })
    }

    fn json(&self) -> Value {
        let path = path_json(&self.path);
        let pin = Some(self.info.pin).filter(|&it| it != abi::NO_TIER);
        json!({"path": path, "size": self.size, "pin": pin, "extents": self.extents_json()})
    }

    fn extents_json(&self) -> Value {
        let item = |(it, pm_bytes): (ExtentInfo, &u64)| json!({"offset": it.offset, "length": it.length, "tier": it.tier, "pm_bytes": pm_bytes});
        let extents = contiguous(&self.extents).into_iter();
        extents.zip(&self.pm_bytes).map(item).collect()
    }

    fn draw(&self, out: &mut impl Write) -> io::Result<()> {
        let extents = counted(contiguous(&self.extents).len() as u64, "extent");
        writeln!(
            out,
            "{}: {} in {extents}",
            shown(&self.path),
            Size(self.size)
        )?;
        writeln!(out, "{}\n", self.strip(FILE_STRIP))?;
        draw_shares(out, self.extents.iter())?;
        if let overlaid @ 1.. = self.pm_bytes.iter().sum() {
            writeln!(out, "PM also holds {} of the disk data", Size(overlaid))?;
        }
        writeln!(out, "\nPredicted: {}", self.predictions())?;
        writeln!(out, "So: {}", self.consequence())?;
        if !self.extents.is_empty() {
            writeln!(
                out,
                "\n{:>14} {:>12}  tier  device {:>14}",
                "offset", "length", "at"
            )?;
        }
        for extent in &self.extents {
            let ExtentInfo {
                offset,
                length,
                tier,
                device,
                physical,
                flags,
                ..
            } = *extent;
            let note = match flags {
                _ if flags & abi::EXTENT_UNWRITTEN != 0 => "  unwritten",
                _ if flags & abi::EXTENT_UNSYNCED != 0 => "  not yet synced",
                _ => "",
            };
            writeln!(
                out,
                "{offset:>14} {length:>12}  {tier:>4}  {device:>6} {physical:>14}{note}"
            )?;
        }
        Ok(())
    }

    fn strip(&self, width: usize) -> String {
        let cells = dominant_tiers(&self.extents, self.size, width);
        let run = |cells: &[Option<u32>]| match cells[0] {
            Some(tier) => paint(tier, &tier.to_string().repeat(cells.len())),
            None => ".".repeat(cells.len()),
        };
        cells.chunk_by(PartialEq::eq).map(run).collect()
    }

    fn has(&self, flag: u32) -> bool {
        self.info.flags & flag != 0
    }

    fn predictions(&self) -> String {
        let pick = |flag, yes, no| if self.has(flag) { yes } else { no };
        let mut text = String::from(pick(abi::FILE_SYNCHRONOUS, "synchronous", "asynchronous"));
        text += pick(abi::FILE_LARGE_WRITES, ", large writes", ", small writes");
        text += pick(abi::FILE_READ_DOMINATED, ", read-dominated", "");
        text
    }

    fn consequence(&self) -> String {
        if self.info.pin != abi::NO_TIER {
            format!(
                "nothing follows, because it is pinned to tier {}",
                self.info.pin
            )
        } else if self.has(abi::FILE_LARGE_WRITES) && !self.has(abi::FILE_SYNCHRONOUS) {
            "more such writes go to a disk, if there is one, through the page cache".to_owned()
        } else {
            "more such writes go to PM, and move down once they are cold and PM fills".to_owned()
        }
    }
}

fn draw_tree(out: &mut impl Write, files: &[File], pin: u32) -> io::Result<()> {
    for file in files {
        let (strip, size, path) = (file.strip(TREE_STRIP), Size(file.size), shown(&file.path));
        let why = match file.info.pin {
            abi::NO_TIER => file.predictions(),
            tier => format!("pinned to tier {tier}"),
        };
        writeln!(out, "{strip} {size:>9}  {path}  ({why})")?;
    }
    writeln!(out, "\n{}", counted(files.len() as u64, "file"))?;
    if pin != abi::NO_TIER {
        writeln!(out, "New files here are pinned to tier {pin}")?;
    }
    draw_shares(out, files.iter().flat_map(|it| &it.extents))
}

fn draw_shares<'a>(
    out: &mut impl Write,
    extents: impl Iterator<Item = &'a ExtentInfo>,
) -> io::Result<()> {
    let mut bytes = BTreeMap::<u32, u64>::new();
    extents.for_each(|it| *bytes.entry(it.tier).or_default() += it.length);
    let total = bytes.values().sum();
    bytes.into_iter().try_for_each(|(tier, bytes)| {
        let name = paint(tier, &format!("Tier {tier}"));
        writeln!(
            out,
            "{name} {:>9} {:>4}",
            Size(bytes),
            percent(bytes, total)
        )
    })
}

fn cut_at(size: u64, mut extents: Vec<ExtentInfo>) -> Vec<ExtentInfo> {
    extents.retain(|it| it.offset < size);
    if let Some(last) = extents.last_mut() {
        last.length = last.length.min(size - last.offset);
    }
    extents
}

/// Joins the extents that differ only in their flags.
fn contiguous(extents: &[ExtentInfo]) -> Vec<ExtentInfo> {
    let mut joined = extents.to_vec();
    joined.dedup_by(|next, last| {
        let follows = next.device == last.device
            && next.offset == last.offset + last.length
            && next.physical == last.physical + last.length;
        if follows {
            last.length += next.length;
        }
        follows
    });
    joined
}

/// Cuts a file into `width` parts, and finds the tier that holds most of each.
fn dominant_tiers(extents: &[ExtentInfo], size: u64, width: usize) -> Vec<Option<u32>> {
    let boundary = |cell: usize| (u128::from(size) * cell as u128 / width as u128) as u64;
    let dominant = |cell| {
        let start = boundary(cell);
        let end = boundary(cell + 1).max(start + 1);
        let mut bytes = BTreeMap::<u32, u64>::new();
        let later = &extents[extents.partition_point(|it| it.offset + it.length <= start)..];
        for it in later.iter().take_while(|it| it.offset < end) {
            *bytes.entry(it.tier).or_default() +=
                end.min(it.offset + it.length) - start.max(it.offset);
        }
        bytes
            .into_iter()
            .max_by_key(|&(_, bytes)| bytes)
            .map(|(tier, _)| tier)
    };
    (0..width).map(dominant).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn extent(offset: u64, length: u64, physical: u64, tier: u32) -> ExtentInfo {
        ExtentInfo {
            offset,
            length,
            physical,
            device: tier,
            tier,
            flags: 0,
            reserved: [0; 4],
        }
    }

    #[test]
    fn json_joins_neighbours_and_ends_with_the_file() {
        let extents = vec![
            extent(0, 4096, 0, 1),
            extent(4096, 4096, 4096, 1),
            extent(8192, 8192, 8192, 0),
            extent(20480, 4096, 0, 0),
        ];
        let file = File {
            path: PathBuf::new(),
            size: 9000,
            info: FileInfo::decode(&[0; FileInfo::SIZE]),
            extents: cut_at(9000, extents),
            pm_bytes: vec![4096, 0],
        };
        let expected = json!([
            {"offset": 0, "length": 8192, "tier": 1, "pm_bytes": 4096},
            {"offset": 8192, "length": 808, "tier": 0, "pm_bytes": 0},
        ]);
        assert_eq!(file.extents_json(), expected);
    }

    #[test]
    fn a_strip_shows_the_larger_share_and_holes() {
        let extents = [
            extent(0, 120, 0, 0),
            extent(120, 80, 0, 2),
            extent(390, 10, 0, 1),
        ];
        assert_eq!(
            dominant_tiers(&extents, 400, 4),
            [Some(0), Some(2), None, Some(1)]
        );
        assert_eq!(dominant_tiers(&[extent(0, 1, 0, 0)], 1, 2), [Some(0); 2]);
    }
}
