//! Declares AVP types, so that each layout is stated once for both directions.

/// A Grouped AVP or the body of a message. A field of type `T` is required, an `Option<T>` is
/// optional, and a `Vec<T>` is repeatable.
macro_rules! grouped {
    (
        $(#[$meta:meta])*
        $vis:vis struct $name:ident {
            $($(#[$field_meta:meta])* $field:ident: $type:ty = $avp:ident,)*
        }
    ) => {
        #[derive(Debug, Clone, Default, PartialEq)]
        $(#[$meta])*
        #[non_exhaustive]
        $vis struct $name {
            $($(#[$field_meta])* $vis $field: $type,)*
        }

        impl $crate::codec::Group for $name {
            fn from_avps(avps: &$crate::codec::Avps) -> Result<Self, $crate::codec::Fault> {
                Ok(Self {
                    $($field: avps.get(&$crate::codec::dictionary::$avp)?,)*
                })
            }

            fn to_avps(&self) -> $crate::codec::Avps {
                $crate::codec::Avps::default()
                    $(.with(&$crate::codec::dictionary::$avp, &self.$field))*
            }
        }

        impl $crate::codec::Value for $name {
            fn decode(avp: &$crate::codec::Avp) -> Result<Self, $crate::codec::Fault> {
                $crate::codec::Group::from_avps(&$crate::codec::Avps::decode(avp.data())?)
            }

            fn encode(&self, out: &mut Vec<u8>) {
                $crate::codec::Group::to_avps(self).encode(out);
            }
        }
    };
}

/// An Enumerated AVP. The first variant is the default.
macro_rules! enumerated {
    (
        $(#[$meta:meta])*
        pub enum $name:ident {
            $($(#[$variant_meta:meta])* $variant:ident = $value:literal,)*
        }
    ) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        $(#[$meta])*
        pub enum $name {
            $($(#[$variant_meta])* $variant = $value,)*
        }

        impl Default for $name {
            fn default() -> Self {
                [$(Self::$variant),*][0]
            }
        }

        impl $crate::codec::Value for $name {
            fn decode(avp: &$crate::codec::Avp) -> Result<Self, $crate::codec::Fault> {
                match <u32 as $crate::codec::Value>::decode(avp)? {
                    $($value => Ok(Self::$variant),)*
                    _ => Err($crate::codec::Fault::invalid_value(avp, "has an unknown value")),
                }
            }

            fn encode(&self, out: &mut Vec<u8>) {
                out.extend((*self as u32).to_be_bytes());
            }
        }
    };
}

/// An Unsigned32 AVP that is a set of bits. It displays as the words of those that are set.
macro_rules! bits {
    (
        $(#[$meta:meta])*
        pub struct $name:ident {
            $($flag:ident = $bit:literal $words:literal,)*
        }
    ) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        pub struct $name(pub u32);

        impl $name {
            $(
                #[doc = concat!("Bit ", $bit, ": ", $words, ".")]
                pub const $flag: Self = Self(1 << $bit);
            )*

            /// Whether every bit of `other` is set.
            pub fn contains(self, other: Self) -> bool {
                self.0 & other.0 == other.0
            }
        }

        impl std::ops::BitOr for $name {
            type Output = Self;

            fn bitor(self, other: Self) -> Self {
                Self(self.0 | other.0)
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let words: Vec<String> = (0..u32::BITS)
                    .filter(|bit| self.0 >> bit & 1 == 1)
                    .map(|bit| match bit {
                        $($bit => $words.to_owned(),)*
                        _ => format!("bit {bit}"),
                    })
                    .collect();
                f.pad(&if words.is_empty() { "none".to_owned() } else { words.join(", ") })
            }
        }

        impl $crate::codec::Value for $name {
            fn decode(avp: &$crate::codec::Avp) -> Result<Self, $crate::codec::Fault> {
                <u32 as $crate::codec::Value>::decode(avp).map(Self)
            }

            fn encode(&self, out: &mut Vec<u8>) {
                out.extend(self.0.to_be_bytes());
            }
        }
    };
}

/// Serde for a type that is written as its `Display` text.
macro_rules! serde_as_text {
    ($($name:ty),*) => {$(
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    )*};
}
