//! A grant as JSON, for the admin API and the store.

use std::fmt::Display;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use strum::VariantNames;

use super::grant::Right;
use super::{Grant, Networks};
use crate::wire::Type;

/// What a key may do. A filter that is left out lets anything through.
#[derive(Clone, Default, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Grant)]
pub struct GrantSpec {
    /// Any of update, transfer, notify, recursion, tkey and delegate.
    pub allow: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub zones: Option<Vec<String>>,
    /// The names that an update may change: exact, `*.suffix` or `self`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub names: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub types: Option<Vec<String>>,
    /// The client's networks.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<Vec<String>>,
    /// A key from the key files, to sign with toward the upstream.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upstream_key: Option<String>,
}

/// A field, and what is wrong with it.
type FieldError = (String, String);

impl GrantSpec {
    pub fn parse(&self) -> Result<Grant, FieldError> {
        let right = |text: &str| {
            text.parse().map_err(|_| format!("expected one of {}", Right::VARIANTS.join(", ")))
        };
        let upstream_key = self.upstream_key.as_deref().map(str::parse).transpose();
        Ok(Grant {
            allow: list("allow", &self.allow, right)?,
            zones: filter("zones", &self.zones, str::parse)?,
            names: filter("names", &self.names, str::parse)?,
            types: filter("types", &self.types, data_type)?,
            from: filter("from", &self.from, Networks::from_str)?.map(Networks::from_iter),
            upstream_key: upstream_key
                .map_err(|what: &str| ("upstream_key".into(), what.into()))?,
        })
    }
}

impl From<&Grant> for GrantSpec {
    fn from(grant: &Grant) -> Self {
        Self {
            allow: texts(&grant.allow),
            zones: grant.zones.as_ref().map(texts),
            names: grant.names.as_ref().map(texts),
            types: grant.types.as_ref().map(texts),
            from: grant.from.as_ref().map(|from| texts(from.iter())),
            upstream_key: grant.upstream_key.as_ref().map(ToString::to_string),
        }
    }
}

pub fn data_type(text: &str) -> Result<Type, &'static str> {
    match text.parse::<Type>()? {
        rtype if rtype.is_meta() => {
            Err("not a type that a zone can hold; to allow every type, leave types out")
        }
        rtype => Ok(rtype),
    }
}

fn filter<T, E: Display>(
    field: &str,
    items: &Option<Vec<String>>,
    parse: impl Fn(&str) -> Result<T, E>,
) -> Result<Option<Vec<T>>, FieldError> {
    match items.as_deref() {
        Some([]) => Err((field.into(), "the list is empty; fill it or leave it out".into())),
        items => items.map(|items| list(field, items, parse)).transpose(),
    }
}

fn list<T, E: Display>(
    field: &str,
    items: &[String],
    parse: impl Fn(&str) -> Result<T, E>,
) -> Result<Vec<T>, FieldError> {
    let item = |(index, text): (usize, &String)| {
        parse(text.trim()).map_err(|what| (format!("{field}[{index}]"), what.to_string()))
    };
    items.iter().enumerate().map(item).collect()
}

fn texts(items: impl IntoIterator<Item: Display>) -> Vec<String> {
    items.into_iter().map(|item| item.to_string()).collect()
}
