//! One text for each value, and another for every other value of its type.
//!
//! It is JSON with sorted fields, so that the admin port can name a key. JSON itself will not do: it
//! writes `None`, `Some(None)` and NaN alike, and refuses some maps.

use std::fmt::Write;

use serde::{
    Serialize,
    de::value::Error,
    ser::{self, Serializer},
};

type Text = Result<String, Error>;

pub(crate) fn text_of(value: &(impl Serialize + ?Sized)) -> Text {
    value.serialize(Canonical)
}

fn quoted(text: &str) -> String {
    let mut out = String::from('"');
    for character in text.chars() {
        match character {
            '"' | '\\' => out.extend(['\\', character]),
            ..' ' => _ = write!(out, "\\u{:04x}", u32::from(character)),
            _ => out.push(character),
        }
    }
    out + "\""
}

fn variant_of(name: &str, content: &str) -> String {
    format!("{{{}:{content}}}", quoted(name))
}

struct Canonical;

macro_rules! numbers {
    ($($method:ident $kind:ty),*) => {$(
        fn $method(self, value: $kind) -> Text {
            Ok(value.to_string())
        }
    )*};
}

macro_rules! compounds {
    ($($method:ident($($skipped:ty),* $(; $variant:ident)?) $is_map:literal,)*) => {$(
        fn $method(self, $(_: $skipped,)* $($variant: &'static str, _: usize)?) -> Result<Parts, Error> {
            Ok(Parts { texts: Vec::new(), is_map: $is_map, variant: None$(.or(Some($variant)))? })
        }
    )*};
}

impl Serializer for Canonical {
    type Ok = String;
    type Error = Error;
    type SerializeSeq = Parts;
    type SerializeTuple = Parts;
    type SerializeTupleStruct = Parts;
    type SerializeTupleVariant = Parts;
    type SerializeMap = Parts;
    type SerializeStruct = Parts;
    type SerializeStructVariant = Parts;

    numbers! {
        serialize_bool bool, serialize_f32 f32, serialize_f64 f64,
        serialize_i8 i8, serialize_i16 i16, serialize_i32 i32, serialize_i64 i64, serialize_i128 i128,
        serialize_u8 u8, serialize_u16 u16, serialize_u32 u32, serialize_u64 u64, serialize_u128 u128
    }

    compounds! {
        serialize_seq(Option<usize>) false,
        serialize_tuple(usize) false,
        serialize_tuple_struct(&'static str, usize) false,
        serialize_tuple_variant(&'static str, u32; variant) false,
        serialize_map(Option<usize>) true,
        serialize_struct(&'static str, usize) true,
        serialize_struct_variant(&'static str, u32; variant) true,
    }

    fn serialize_char(self, value: char) -> Text {
        Ok(quoted(value.encode_utf8(&mut [0; 4])))
    }

    fn serialize_str(self, value: &str) -> Text {
        Ok(quoted(value))
    }

    fn serialize_bytes(self, value: &[u8]) -> Text {
        self.collect_seq(value)
    }

    fn serialize_none(self) -> Text {
        self.serialize_unit()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Text {
        let text = text_of(value)?;
        Ok(if text == "null" || text.starts_with("Some(") { format!("Some({text})") } else { text })
    }

    fn serialize_unit(self) -> Text {
        Ok("null".into())
    }

    fn serialize_unit_struct(self, _: &'static str) -> Text {
        self.serialize_unit()
    }

    fn serialize_unit_variant(self, _: &'static str, _: u32, variant: &'static str) -> Text {
        Ok(quoted(variant))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &'static str, value: &T) -> Text {
        text_of(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Text {
        Ok(variant_of(variant, &text_of(value)?))
    }
}

/// The items of a sequence, or the entries of a map or a struct.
struct Parts {
    texts: Vec<String>,
    is_map: bool,
    variant: Option<&'static str>,
}

impl Parts {
    fn add(&mut self, value: &(impl Serialize + ?Sized)) -> Result<(), Error> {
        text_of(value).map(|text| self.texts.push(text))
    }

    fn add_value(&mut self, value: &(impl Serialize + ?Sized)) -> Result<(), Error> {
        let key = self.texts.pop().unwrap_or_default();
        text_of(value).map(|text| self.texts.push(format!("{key}:{text}")))
    }

    fn finish(mut self) -> Text {
        let text = if self.is_map {
            self.texts.sort_unstable();
            format!("{{{}}}", self.texts.join(","))
        } else {
            format!("[{}]", self.texts.join(","))
        };
        Ok(self.variant.map(|name| variant_of(name, &text)).unwrap_or(text))
    }
}

macro_rules! parts {
    ($($kind:ident { $($method:ident($($name:ident)?) => $add:ident),* })*) => {$(
        impl ser::$kind for Parts {
            type Ok = String;
            type Error = Error;

            $(fn $method<T: Serialize + ?Sized>(
                &mut self,
                $($name: &'static str,)?
                value: &T,
            ) -> Result<(), Error> {
                $(self.add($name)?;)?
                self.$add(value)
            })*

            fn end(self) -> Text {
                self.finish()
            }
        }
    )*};
}

parts! {
    SerializeSeq { serialize_element() => add }
    SerializeTuple { serialize_element() => add }
    SerializeTupleStruct { serialize_field() => add }
    SerializeTupleVariant { serialize_field() => add }
    SerializeMap { serialize_key() => add, serialize_value() => add_value }
    SerializeStruct { serialize_field(name) => add_value }
    SerializeStructVariant { serialize_field(name) => add_value }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, HashMap, HashSet};

    use proptest::prelude::*;

    use super::*;

    #[derive(Serialize)]
    enum Shape {
        Dot,
        Circle(f64),
        Line(u8, i128),
        Box { wide: bool, high: () },
    }

    /// Keys name entries in Redis and decide owners, so they must not change between releases.
    #[test]
    fn version_1_is_byte_exact() {
        let shapes = [
            Shape::Dot,
            Shape::Circle(-0.5),
            Shape::Line(1, -2),
            Shape::Box { wide: true, high: () },
        ];
        assert_eq!(
            text_of(&shapes).unwrap(),
            r#"["Dot",{"Circle":-0.5},{"Line":[1,-2]},{"Box":{"high":null,"wide":true}}]"#
        );
        let map = HashMap::from([((2, 'b'), None), ((1, 'a'), Some(None::<u8>))]);
        assert_eq!(
            text_of(&(map, "é\"\\\n", f64::NAN, 1e21, Some(3))).unwrap(),
            r#"[{[1,"a"]:Some(null),[2,"b"]:null},"é\"\\\u000a",NaN,1000000000000000000000,3]"#
        );
    }

    type Awkward = (Option<Option<Option<()>>>, Vec<String>, BTreeMap<String, Option<String>>);

    fn awkward() -> impl Strategy<Value = Awkward> {
        let text = || r#"([",:\\]|null){0,2}"#;
        let map = prop::collection::btree_map(text(), prop::option::of(text()), 0..2);
        (any::<Option<Option<Option<()>>>>(), prop::collection::vec(text(), 0..3), map)
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn no_two_values_share_a_text(values in prop::collection::btree_set(awkward(), 2..80)) {
            let texts: HashSet<_> = values.iter().map(|value| text_of(value).unwrap()).collect();
            prop_assert_eq!(texts.len(), values.len());
        }

        #[test]
        fn a_value_and_its_json_share_one(value: (String, HashMap<String, Option<i64>>, Vec<bool>)) {
            let json = serde_json::to_value(&value).unwrap();
            prop_assert_eq!(text_of(&json).unwrap(), text_of(&value).unwrap());
        }
    }
}
