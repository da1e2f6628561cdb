// SPDX-License-Identifier: GPL-2.0

//! Macros used across the engine.

/// Defines an enum whose variants can be listed, and have names that users see.
macro_rules! named_enum {
    ($(#[$doc:meta])* pub enum $name:ident {
        $($(#[$variant_doc:meta])* $variant:ident = $text:literal,)*
    }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $name {
            $($(#[$variant_doc])* $variant,)*
        }

        impl $name {
            /// Every variant, in order of discriminant.
            pub const ALL: &'static [Self] = &[$(Self::$variant,)*];

            /// The name that users see.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }

            /// The variant with this name.
            pub fn from_name(name: &str) -> Option<Self> {
                Self::ALL.iter().copied().find(|variant| variant.name() == name)
            }
        }
    };
}

/// Defines a structure with a fixed layout on the media.
///
/// Each field states its offset, and the build fails if the fields do not tile the stated size.
macro_rules! on_media {
    ($(#[$doc:meta])* $vis:vis struct $name:ident: $size:literal {
        $($(#[$field_doc:meta])* $offset:literal => $field_vis:vis $field:ident: $type:ty,)*
    }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        $vis struct $name {
            $($(#[$field_doc])* $field_vis $field: $type,)*
        }

        const _: () = {
            let mut end = 0;
            $(
                assert!(end == $offset);
                end += <$type as $crate::format::Field>::SIZE;
            )*
            assert!(end == $size);
        };

        impl $name {
            /// The size on the media.
            $vis const SIZE: usize = $size;

            /// The bytes on the media.
            #[inline]
            $vis fn encode(&self) -> [u8; $size] {
                let mut bytes = [0; $size];
                $($crate::format::Field::put(&self.$field, &mut bytes[$offset..]);)*
                bytes
            }

            /// The fields as they stand on the media, unchecked.
            #[inline]
            $vis fn decode(bytes: &[u8; $size]) -> Self {
                Self {
                    $($field: $crate::format::Field::get(&bytes[$offset..]),)*
                }
            }
        }
    };
}
