//! Reading a grant from text. The settings file, the admin API and the store all go through
//! [`Grant::read`], so a grant means the same wherever it is written.

use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Grant, KeyLimits, Networks};
use crate::util::text;
use crate::wire::{Name, Type};

/// What a key may do. A filter that is left out lets anything through.
#[derive(Clone, Default, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Grant)]
pub struct GrantSpec {
    /// Any of update, transfer, notify, recursion, tkey and delegate.
    pub allow: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub zones: Option<Vec<String>>,
    /// The names that an update may change: a `*` is one or more labels, and a last label `self`
    /// is the key's own name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub names: Option<Vec<String>>,
    /// The names that an update may not change, even if `names` has them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub except_names: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub types: Option<Vec<String>>,
    /// The record types that an update may not change, even if `types` has them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub except_types: Option<Vec<String>>,
    /// The names that a PTR or SRV record must point at for an update to add or delete it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub targets: Option<Vec<String>>,
    /// The client's networks.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<Vec<String>>,
    /// Whether the client must come over TLS.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub require_tls: bool,
    /// A key from the key files, to sign with toward the upstream.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upstream_key: Option<String>,
    /// With false, a key that is negotiated under the grant cannot negotiate another.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub renewable: Option<bool>,
    /// The longest that such a key lasts, such as `15m`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_lifetime: Option<String>,
    /// With false, the grant is only tried: what it would refuse is logged and counted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub enforce: Option<bool>,
}

/// A source of one grant's fields, which also takes note of what is wrong with them.
pub trait GrantFields {
    /// The items of a list that parse, or `None` if the list is absent.
    fn list<T, E: Display>(
        &mut self,
        field: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Option<Vec<T>>;

    /// Like [`Self::list`], for a list that must not be empty.
    fn filter<T, E: Display>(
        &mut self,
        field: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Option<Vec<T>>;

    /// The key name in `field`, or `None` if the field is absent or does not parse.
    fn key_name(&mut self, field: &'static str) -> Option<Name>;

    /// The value of `field`, or `None` if it is absent or does not parse.
    fn value<T, E: Display>(
        &mut self,
        field: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Option<T>;

    /// The value of `field`, or `None` if it is absent or no boolean.
    fn flag(&mut self, field: &'static str) -> Option<bool>;
}

impl Grant {
    /// Reads every field. The result is only valid if `fields` has noted no error.
    pub fn read(fields: &mut impl GrantFields) -> Self {
        Self {
            allow: fields.list("allow", text::one_of).map(exact).unwrap_or_default(),
            zones: fields.filter("zones", str::parse).map(exact),
            names: fields.filter("names", str::parse).map(exact),
            except_names: fields.filter("except_names", str::parse).map(exact),
            types: fields.filter("types", data_type).map(exact),
            except_types: fields.filter("except_types", data_type).map(exact),
            targets: fields.filter("targets", str::parse).map(exact),
            from: fields.filter("from", Networks::from_str).map(Networks::from_iter),
            require_tls: fields.flag("require_tls") == Some(true),
            upstream_key: fields.key_name("upstream_key").map(Box::new),
            key_limits: KeyLimits {
                is_renewable: fields.flag("renewable") != Some(false),
                max_lifetime: fields.value("max_lifetime", lifetime),
            },
            is_trial: fields.flag("enforce") == Some(false),
            line: 0,
        }
    }
}

/// Moves `items` to an allocation of their own size. Shrinking in place would leave a hole behind
/// each list, and there can be very many grants.
fn exact<T>(mut items: Vec<T>) -> Box<[T]> {
    items.drain(..).collect()
}

fn lifetime(text: &str) -> Result<Duration, &'static str> {
    let seconds = humantime::parse_duration(text).map_or(0, |span| span.as_secs());
    if !(1..=365 * 86400).contains(&seconds) {
        return Err("expected a duration from 1s to 365d, such as \"15m\"");
    }
    Ok(Duration::from_secs(seconds))
}

/// Parses a record type that a zone can hold.
fn data_type(text: &str) -> Result<Type, &'static str> {
    match text.parse::<Type>()? {
        rtype if rtype.is_meta() => {
            Err("not a type that a zone can hold; to allow every type, leave types out")
        }
        rtype => Ok(rtype),
    }
}

/// The path of a field, and what is wrong with it.
type FieldError = (String, String);

impl GrantSpec {
    pub fn with_limits(self, limits: KeyLimits) -> Self {
        let max_lifetime = limits.max_lifetime.map(|span| format!("{}s", span.as_secs()));
        Self { renewable: (!limits.is_renewable).then_some(false), max_lifetime, ..self }
    }

    /// Returns the grant, or the first of its errors.
    pub fn parse(&self) -> Result<Grant, FieldError> {
        let mut fields = JsonFields { json: serde_json::json!(self), errors: Vec::new() };
        let grant = Grant::read(&mut fields);
        fields.errors.into_iter().next().map_or(Ok(grant), Err)
    }
}

/// The fields of a [`GrantSpec`], by name.
struct JsonFields {
    json: serde_json::Value,
    errors: Vec<FieldError>,
}

impl GrantFields for JsonFields {
    fn list<T, E: Display>(
        &mut self,
        field: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Option<Vec<T>> {
        let items = self.json[field].as_array()?.iter().enumerate();
        let parsed = items.filter_map(|(index, item)| {
            parse(item.as_str()?.trim())
                .map_err(|what| self.errors.push((format!("{field}[{index}]"), what.to_string())))
                .ok()
        });
        Some(parsed.collect())
    }

    fn filter<T, E: Display>(
        &mut self,
        field: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Option<Vec<T>> {
        if self.json[field].as_array()?.is_empty() {
            self.errors.push((field.into(), text::EMPTY_LIST.into()));
        }
        self.list(field, parse)
    }

    fn key_name(&mut self, field: &'static str) -> Option<Name> {
        self.value(field, Name::from_str)
    }

    fn value<T, E: Display>(
        &mut self,
        field: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Option<T> {
        let value = parse(self.json[field].as_str()?);
        value.map_err(|what| self.errors.push((field.into(), what.to_string()))).ok()
    }

    fn flag(&mut self, field: &'static str) -> Option<bool> {
        self.json[field].as_bool()
    }
}

impl From<&Grant> for GrantSpec {
    fn from(grant: &Grant) -> Self {
        Self {
            allow: texts(&grant.allow),
            zones: grant.zones.as_ref().map(texts),
            names: grant.names.as_ref().map(texts),
            except_names: grant.except_names.as_ref().map(texts),
            types: grant.types.as_ref().map(texts),
            except_types: grant.except_types.as_ref().map(texts),
            targets: grant.targets.as_ref().map(texts),
            from: grant.from.as_ref().map(|from| texts(from.iter())),
            require_tls: grant.require_tls,
            upstream_key: grant.upstream_key.as_deref().map(ToString::to_string),
            enforce: grant.is_trial.then_some(false),
            ..Self::default()
        }
        .with_limits(grant.key_limits)
    }
}

fn texts(items: impl IntoIterator<Item: Display>) -> Vec<String> {
    items.into_iter().map(|item| item.to_string()).collect()
}
