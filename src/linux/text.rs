// SPDX-License-Identifier: GPL-2.0

//! Text for the kernel's C functions.

use core::fmt;
use kernel::ffi::{c_char, CStr};

/// Formatted text on the stack, with a zero after it. What does not fit is cut off.
pub struct Text<const N: usize> {
    bytes: [u8; N],
    len: usize,
}

impl<const N: usize> Text<N> {
    /// Formats `text`.
    pub fn new(text: fmt::Arguments<'_>) -> Self {
        const { assert!(N > 0) };
        let mut new = Self {
            bytes: [0; N],
            len: 0,
        };
        // Only a failing `Display` could stop it, and what came before is still worth having.
        let _ = fmt::write(&mut new, text);
        new
    }

    /// The text, without the zero.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    pub(crate) fn as_ptr(&self) -> *const c_char {
        self.bytes.as_ptr()
    }
}

impl<const N: usize> fmt::Write for Text<N> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let fits = text.len().min(N - 1 - self.len);
        self.bytes[self.len..][..fits].copy_from_slice(&text.as_bytes()[..fits]);
        self.len += fits;
        Ok(())
    }
}

/// Displays bytes from outside, with all but printable ASCII escaped.
#[derive(Clone, Copy)]
pub struct Escaped<'a>(pub &'a [u8]);

impl<'a> From<&'a CStr> for Escaped<'a> {
    fn from(text: &'a CStr) -> Self {
        Self(text.to_bytes())
    }
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|&byte| match byte {
            b' '..=b'~' => fmt::Write::write_char(f, byte.into()),
            _ => write!(f, "\\x{byte:02x}"),
        })
    }
}
