//! Lists a configuration type's keys, by asking its `Deserialize` what it expects.

use std::cell::Cell;

use serde::de::value::{Error, MapDeserializer, SeqDeserializer};
use serde::de::{DeserializeOwned, Deserializer, Error as _, IntoDeserializer, Visitor};

/// The dotted path of each key that is no table.
pub(super) fn of<T: DeserializeOwned>() -> Vec<String> {
    let (mut keys, mut paths) = (Vec::new(), vec![Vec::new()]);
    while let Some(path) = paths.pop() {
        let fields = &Cell::new(&[][..]);
        _ = T::deserialize(Probe {
            path: &path,
            fields,
        });
        match fields.get() {
            [] => keys.push(path.join(".")),
            fields => paths.extend(fields.iter().map(|&field| [&path[..], &[field]].concat())),
        }
    }
    keys
}

/// A document with nothing but one path in it. It notes the fields of the struct at its end.
struct Probe<'a> {
    path: &'a [&'static str],
    fields: &'a Cell<&'static [&'static str]>,
}

impl<'de> Deserializer<'de> for Probe<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
        Err(Error::custom("a value"))
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_some(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_seq(SeqDeserializer::new(std::iter::once(self)))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let Some((&key, path)) = self.path.split_first() else {
            self.fields.set(fields);
            return Err(Error::custom("a table"));
        };
        let entry = (key, Probe { path, ..self });
        visitor.visit_map(MapDeserializer::new(std::iter::once(entry)))
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct
        newtype_struct tuple tuple_struct map enum identifier ignored_any
    }
}

impl IntoDeserializer<'_> for Probe<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}
