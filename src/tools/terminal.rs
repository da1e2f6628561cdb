// SPDX-License-Identifier: GPL-2.0

//! Colour, bars and progress. Escape sequences go only to a terminal.

use std::{
    env,
    io::{self, IsTerminal, Write},
    time::{Duration, Instant},
};

const REDRAW: Duration = Duration::from_millis(100);

fn takes_escapes(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && env::var_os("TERM").is_none_or(|it| it != "dumb")
}

/// Gives text for standard output the colour of a tier.
pub fn paint(tier: u32, text: &str) -> String {
    let declined = env::var_os("NO_COLOR").is_some_and(|it| !it.is_empty());
    if declined || !takes_escapes(&io::stdout()) {
        return text.to_owned();
    }
    let colour = [32, 36, 34, 35, 33, 31][tier as usize % 6];
    format!("\x1b[{colour}m{text}\x1b[0m")
}

/// What goes before each frame of a display that refreshes.
pub fn new_frame() -> &'static str {
    if takes_escapes(&io::stdout()) {
        "\x1b[H\x1b[J"
    } else {
        "\n"
    }
}

/// A bar of `width` cells. It is empty only for nothing.
pub fn bar(part: u64, whole: u64, width: usize) -> String {
    let cells = (u128::from(part) * width as u128).div_ceil(whole.max(1).into());
    let filled = width.min(cells as usize);
    "█".repeat(filled) + &"░".repeat(width - filled)
}

pub fn percent(part: u64, whole: u64) -> String {
    format!("{:.0}%", 100.0 * part as f64 / whole.max(1) as f64)
}

/// A line on standard error that shows how far a job has come. A quick job never shows it.
pub struct Progress {
    task: &'static str,
    /// When to draw next, if there is a terminal.
    due: Option<Instant>,
    is_shown: bool,
}

impl Progress {
    pub fn new(task: &'static str) -> Self {
        let due = takes_escapes(&io::stderr()).then(|| Instant::now() + REDRAW);
        Self {
            task,
            due,
            is_shown: false,
        }
    }

    pub fn update(&mut self, done: u64, total: u64) {
        if self.due.is_some_and(|due| due <= Instant::now()) {
            let (task, bar, percent) = (self.task, bar(done, total, 30), percent(done, total));
            let _ = write!(io::stderr(), "\r{task} {bar} {percent}\x1b[K");
            (self.due, self.is_shown) = (Some(Instant::now() + REDRAW), true);
        }
    }

    /// Makes way for other output.
    pub fn hide(&mut self) {
        if std::mem::take(&mut self.is_shown) {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.hide();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bar_keeps_its_width() {
        let bars = [(0, 0), (1, 1000), (5, 10), (u64::MAX, 1)].map(|it| bar(it.0, it.1, 4));
        assert_eq!(bars, ["░░░░", "█░░░", "██░░", "████"]);
    }
}
