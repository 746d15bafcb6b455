//! Passwords: written in place, or `{ file = "PATH" }` or `{ env = "NAME" }`.

use std::fmt;

use respool_config::Spanned;
use serde::de::{Error, MapAccess, Visitor};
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
            _ => Err(M::Error::custom(format!("expected {FORMS}"))),
        }
    }
}

impl Reading<'_> {
    pub(super) fn secret(&self, source: &Spanned<SecretSource>) -> Result<Secret, String> {
        let text = match source.get_ref() {
            SecretSource::Written(text) => Some(text.as_str()),
            SecretSource::Reference(name) => {
                let found = self.settings.secrets.iter().find(|pair| pair.name == name.as_str());
                found.map(|pair| pair.value.as_str())
            }
        };
        let text = text.filter(|text| !text.is_empty());
        text.map(|text| Secret(text.into()))
            .ok_or_else(|| self.error(source, "the secret is empty"))
    }
}
