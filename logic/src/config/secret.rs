//! Passwords: written in place, or `{ file = "PATH" }` or `{ env = "NAME" }`.

use std::fmt;
use std::ops::Range;

use respool_config::Spanned;
use serde::de::value::SeqAccessDeserializer;
use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::Reading;

/// It has neither `Debug` nor `Display`, so it cannot slip into a log.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Secret(pub(super) String);

impl Secret {
    pub fn reveal(&self) -> &str {
        &self.0
    }

    /// Compares hashes, so that the time taken reveals neither the length nor a prefix.
    pub fn matches(&self, attempt: &[u8]) -> bool {
        Sha256::digest(&self.0).as_slice().ct_eq(Sha256::digest(attempt).as_slice()).into()
    }
}

pub(super) enum SecretSource {
    Written(String),
    /// `file:PATH` or `env:NAME`, which the shell has read.
    Reference(String),
    /// In hexadecimal. Only a password that is checked, and never sent, can be given this way.
    Sha256(String),
}

impl<'de> Deserialize<'de> for SecretSource {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(SourceVisitor)
    }
}

struct SourceVisitor;

const FORMS: &str = "a string in quotes, { file = \"PATH\" } or { env = \"NAME\" }";

impl<'de> Visitor<'de> for SourceVisitor {
    type Value = SecretSource;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(FORMS)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<SecretSource, E> {
        Ok(SecretSource::Written(text.into()))
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<SecretSource, M::Error> {
        match (map.next_entry::<String, String>()?, map.next_key::<String>()?) {
            (Some((kind, name)), None) if kind == "file" || kind == "env" => {
                Ok(SecretSource::Reference(format!("{kind}:{name}")))
            }
            (Some((kind, hash)), None) if kind == "sha256" => Ok(SecretSource::Sha256(hash)),
            _ => Err(M::Error::custom(format!("expected {FORMS}"))),
        }
    }
}

/// A tenant's password, or a list of them.
pub(super) struct Keys(Vec<SecretSource>);

impl<'de> Deserialize<'de> for Keys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(KeysVisitor)
    }
}

struct KeysVisitor;

impl<'de> Visitor<'de> for KeysVisitor {
    type Value = Keys;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{FORMS}, {{ sha256 = \"HEX\" }}, or a list of these")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Keys, E> {
        SourceVisitor.visit_str(text).map(|source| Keys(vec![source]))
    }

    fn visit_map<M: MapAccess<'de>>(self, map: M) -> Result<Keys, M::Error> {
        SourceVisitor.visit_map(map).map(|source| Keys(vec![source]))
    }

    fn visit_seq<S: SeqAccess<'de>>(self, list: S) -> Result<Keys, S::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(list)).map(Keys)
    }
}

impl Reading<'_> {
    pub(super) fn secret(&self, source: &Spanned<SecretSource>) -> Result<Secret, String> {
        self.secret_at(source.get_ref(), source.span())
    }

    pub(super) fn secret_at(
        &self,
        source: &SecretSource,
        span: Range<usize>,
    ) -> Result<Secret, String> {
        let text = match source {
            SecretSource::Written(text) => Some(text.as_str()),
            SecretSource::Reference(name) => {
                let found = self.settings.secrets.iter().find(|pair| pair.name == name.as_str());
                found.map(|pair| pair.value.as_str())
            }
            SecretSource::Sha256(_) => {
                return Err(self.source.error_at(span, "only a tenant's password can be a hash"));
            }
        };
        let text = text.filter(|text| !text.is_empty());
        text.map(|text| Secret(text.into()))
            .ok_or_else(|| self.source.error_at(span, "the secret is empty"))
    }

    pub(super) fn key_hashes(&self, keys: &Spanned<Keys>) -> Result<Vec<[u8; 32]>, String> {
        if keys.get_ref().0.is_empty() {
            return Err(self.error(keys, "the list of passwords is empty"));
        }
        let hash = |source: &SecretSource| match source {
            SecretSource::Sha256(hex) => parse_hash(hex.trim())
                .ok_or_else(|| self.error(keys, "a sha256 is 64 hexadecimal digits")),
            _ => Ok(Sha256::digest(self.secret_at(source, keys.span())?.0).into()),
        };
        keys.get_ref().0.iter().map(hash).collect()
    }
}

fn parse_hash(hex: &str) -> Option<[u8; 32]> {
    let digits: Vec<u8> =
        hex.chars().map(|digit| digit.to_digit(16).map(|it| it as u8)).collect::<Option<_>>()?;
    let digits: [u8; 64] = digits.try_into().ok()?;
    Some(std::array::from_fn(|index| digits[index * 2] << 4 | digits[index * 2 + 1]))
}
