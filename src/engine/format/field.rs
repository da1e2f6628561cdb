// SPDX-License-Identifier: GPL-2.0

//! The types that a field on the media can have.

/// A value with a fixed little-endian encoding. Slices start at the field and are long enough.
pub trait Field {
    /// The size on the media.
    const SIZE: usize;

    /// Decodes the field.
    fn get(bytes: &[u8]) -> Self;

    /// Encodes the field.
    fn put(&self, bytes: &mut [u8]);
}

impl<const N: usize> Field for [u8; N] {
    const SIZE: usize = N;

    #[inline]
    fn get(bytes: &[u8]) -> Self {
        let mut field = [0; N];
        field.copy_from_slice(&bytes[..N]);
        field
    }

    #[inline]
    fn put(&self, bytes: &mut [u8]) {
        bytes[..N].copy_from_slice(self);
    }
}

macro_rules! integer_fields {
    ($($type:ty),*) => {$(
        impl Field for $type {
            const SIZE: usize = core::mem::size_of::<$type>();

            #[inline]
            fn get(bytes: &[u8]) -> Self {
                Self::from_le_bytes(Field::get(bytes))
            }

            #[inline]
            fn put(&self, bytes: &mut [u8]) {
                self.to_le_bytes().put(bytes);
            }
        }
    )*};
}

integer_fields!(u8, u16, u32, u64, i64);

/// A number that takes six bytes on the media.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct U48(pub u64);

impl Field for U48 {
    const SIZE: usize = 6;

    #[inline]
    fn get(bytes: &[u8]) -> Self {
        Self(u64::from(u32::get(bytes)) | (u64::from(u16::get(&bytes[4..])) << 32))
    }

    #[inline]
    fn put(&self, bytes: &mut [u8]) {
        (self.0 as u32).put(bytes);
        ((self.0 >> 32) as u16).put(&mut bytes[4..]);
    }
}
