//! Finds the format changes that a suite's cases would miss, by watching each case being decoded.
//!
//! Every variant must occur, every option and collection must hold something, and any two fields
//! must differ, each in at least one case. So no type can hide behind an absent value, and no two
//! fields or variants can change places unnoticed. Rust names serve only within one run.

use std::any::type_name;
use std::collections::BTreeMap;

use postcard::{Error, Result};
use serde::de::value::U32Deserializer;
use serde::de::{
    Deserialize, DeserializeOwned, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

type Names = &'static [&'static str];

/// What some case must have, and whether one does.
#[derive(Default)]
pub struct Coverage(BTreeMap<String, bool>);

impl Coverage {
    pub fn add<T: DeserializeOwned>(&mut self, bytes: &[u8]) {
        let mut decoder = Decoder { bytes, place: "a case".into(), coverage: self };
        T::deserialize(&mut decoder).unwrap();
        assert!(decoder.bytes.is_empty(), "{} leaves bytes unread", type_name::<T>());
    }

    pub fn require(&mut self, what: String, is_covered: bool) {
        *self.0.entry(what).or_default() |= is_covered;
    }

    pub fn gaps(&self) -> impl Iterator<Item = &String> {
        self.0.iter().filter(|(_, is_covered)| !**is_covered).map(|(what, _)| what)
    }
}

struct Decoder<'a, 'de> {
    bytes: &'de [u8],
    /// The field or variant that is being decoded.
    place: String,
    coverage: &'a mut Coverage,
}

impl<'a, 'de> Decoder<'a, 'de> {
    fn take<T: Deserialize<'de>>(&mut self) -> Result<T> {
        let value;
        (value, self.bytes) = postcard::take_from_bytes(self.bytes)?;
        Ok(value)
    }

    /// Starts on an option or a collection of type `T`.
    fn items<T>(&mut self) -> Result<Items<'_, 'a, 'de>> {
        let count = self.take()?;
        let what = format!("something in the {} of {}", type_name::<T>(), self.place);
        self.coverage.require(what, count > 0);
        Ok(Items { places: vec![self.place.clone(); count], read: Vec::new(), decoder: self })
    }

    /// Fields without names go by their numbers.
    fn fields<V: Visitor<'de>>(
        &mut self,
        owner: String,
        count: usize,
        names: Names,
        visitor: V,
    ) -> Result<V::Value> {
        let name = |at: usize| names.get(at).map_or(at.to_string(), |name| name.to_string());
        let places = (0..count).map(|at| format!("{owner}.{}", name(at))).collect();
        let mut items = Items { places, read: Vec::new(), decoder: self };
        let value = visitor.visit_seq(&mut items)?;
        let read = items.read;
        for (first, second) in (0..count).flat_map(|at| (0..at).map(move |before| (before, at))) {
            let what = format!("{owner} with {} unlike {}", name(first), name(second));
            self.coverage.require(what, read[first] != read[second]);
        }
        Ok(value)
    }
}

macro_rules! primitives {
    ($($deserialize:ident $visit:ident)*) => {$(
        fn $deserialize<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            visitor.$visit(self.take()?)
        }
    )*};
}

impl<'de> Deserializer<'de> for &mut Decoder<'_, 'de> {
    type Error = Error;

    primitives! {
        deserialize_bool visit_bool deserialize_char visit_char
        deserialize_u8 visit_u8 deserialize_u16 visit_u16 deserialize_u32 visit_u32
        deserialize_u64 visit_u64 deserialize_u128 visit_u128
        deserialize_i8 visit_i8 deserialize_i16 visit_i16 deserialize_i32 visit_i32
        deserialize_i64 visit_i64 deserialize_i128 visit_i128
        deserialize_f32 visit_f32 deserialize_f64 visit_f64
        deserialize_str visit_borrowed_str deserialize_string visit_borrowed_str
        deserialize_bytes visit_borrowed_bytes deserialize_byte_buf visit_borrowed_bytes
    }

    serde::forward_to_deserialize_any!(identifier ignored_any);

    fn is_human_readable(&self) -> bool {
        false
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value> {
        Err(Error::WontImplement)
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_unit()
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        visitor.visit_unit()
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let is_none = self.items::<V::Value>()?.places.is_empty();
        if is_none { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_seq(self.items::<V::Value>()?)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_map(self.items::<V::Value>()?)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, count: usize, visitor: V) -> Result<V::Value> {
        self.fields(type_name::<V::Value>().into(), count, &[], visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &str,
        count: usize,
        visitor: V,
    ) -> Result<V::Value> {
        self.deserialize_tuple(count, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        names: Names,
        visitor: V,
    ) -> Result<V::Value> {
        self.fields(type_name::<V::Value>().into(), names.len(), names, visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: Names,
        visitor: V,
    ) -> Result<V::Value> {
        let index: u32 = postcard::from_bytes(self.bytes)?;
        for (other, variant) in (0..).zip(variants) {
            let variant = format!("{}::{variant}", type_name::<V::Value>());
            if other == index {
                self.place.clone_from(&variant);
            }
            self.coverage.require(variant, other == index);
        }
        visitor.visit_enum(self)
    }
}

impl<'de> EnumAccess<'de> for &mut Decoder<'_, 'de> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self)> {
        Ok((seed.deserialize(U32Deserializer::<Error>::new(self.take()?))?, self))
    }
}

impl<'de> VariantAccess<'de> for &mut Decoder<'_, 'de> {
    type Error = Error;

    fn unit_variant(self) -> Result<()> {
        Ok(())
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        seed.deserialize(self)
    }

    fn tuple_variant<V: Visitor<'de>>(self, count: usize, visitor: V) -> Result<V::Value> {
        self.fields(self.place.clone(), count, &[], visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, names: Names, visitor: V) -> Result<V::Value> {
        self.fields(self.place.clone(), names.len(), names, visitor)
    }
}

/// The fields of a struct, or the elements of a collection.
struct Items<'d, 'a, 'de> {
    decoder: &'d mut Decoder<'a, 'de>,
    /// One for each item.
    places: Vec<String>,
    /// The bytes of each item so far.
    read: Vec<&'de [u8]>,
}

impl<'de> SeqAccess<'de> for Items<'_, '_, 'de> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        let Some(place) = self.places.get(self.read.len()) else { return Ok(None) };
        self.decoder.place.clone_from(place);
        let before = self.decoder.bytes;
        let value = seed.deserialize(&mut *self.decoder)?;
        self.read.push(&before[..before.len() - self.decoder.bytes.len()]);
        Ok(Some(value))
    }
}

impl<'de> MapAccess<'de> for Items<'_, '_, 'de> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        self.next_element_seed(seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        self.decoder.place.clone_from(&self.places[0]);
        seed.deserialize(&mut *self.decoder)
    }
}
