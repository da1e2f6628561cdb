// SPDX-License-Identifier: GPL-2.0

//! Names, sizes and errors as people read them.

use anyhow::{Context, Result};
use std::{
    fmt::{self, Write as _},
    io::{self, Write as _},
    os::unix::ffi::OsStrExt,
    path::Path,
};

/// Displays bytes with whatever could mislead a terminal, or break a line, escaped.
pub struct Escaped<'a>(pub &'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::new();
        for chunk in self.0.utf8_chunks() {
            for c in chunk.valid().chars() {
                let reorders = matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
                if c.is_control() || reorders || c == '\\' {
                    write!(
                        text,
                        "{}",
                        c.encode_utf8(&mut [0; 4]).as_bytes().escape_ascii()
                    )?;
                } else {
                    text.push(c);
                }
            }
            write!(text, "{}", chunk.invalid().escape_ascii())?;
        }
        f.pad(&text)
    }
}

/// Displays a path, escaped.
pub fn shown(path: &Path) -> Escaped<'_> {
    Escaped(path.as_os_str().as_bytes())
}

/// Says which path an error is about.
pub trait About<T> {
    fn about(self, path: &Path) -> Result<T>;
}

impl<T, E: Into<anyhow::Error>> About<T> for Result<T, E> {
    fn about(self, path: &Path) -> Result<T> {
        self.map_err(Into::into)
            .with_context(|| shown(path).to_string())
    }
}

/// Prints an error and its causes as one line.
pub fn complain(program: &str, error: &anyhow::Error) {
    let mut line = program.to_owned();
    for cause in error.chain().map(ToString::to_string) {
        let plain = cause.rsplit_once(" (os error ").map_or(&*cause, |it| it.0);
        line.extend([": ", plain]);
    }
    let _ = writeln!(io::stderr(), "{line}");
}

/// Displays a number of bytes in binary units.
pub struct Size(pub u64);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = self.0.max(1).ilog2() / 10;
        let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize];
        let amount = self.0 as f64 / (1u64 << (10 * power)) as f64;
        let decimals = usize::from(amount < 100.0 && amount.fract() != 0.0);
        f.pad(&format!("{amount:.decimals$} {unit}"))
    }
}

/// A number and a noun that agrees with it.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_could_mislead_is_escaped() {
        let name = ["é a,b:".as_bytes(), b"\x1b[0m\n\xff\\"].concat();
        assert_eq!(Escaped(&name).to_string(), r"é a,b:\x1b[0m\n\xff\\");
    }

    #[test]
    fn sizes_are_short() {
        let sizes = [0, 1023, 1536, 16 << 20, u64::MAX].map(|it| Size(it).to_string());
        assert_eq!(sizes, ["0 B", "1023 B", "1.5 KiB", "16 MiB", "16 EiB"]);
    }
}
