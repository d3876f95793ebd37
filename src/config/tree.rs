//! Settings from the file, the environment and flags, merged, each remembering where it is from.

use std::collections::BTreeMap;
use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::text::{self, Diagnostics, Place};

/// Ten thousand grants take about 2 MB.
const MAX_FILE: u64 = 16 << 20;

pub(super) const ENV_PREFIX: &str = "TSIG_PROXY_";

pub(super) type Table = BTreeMap<String, Node>;

pub(super) struct Node {
    pub(super) value: Value,
    pub(super) place: Place,
}

pub(super) enum Value {
    /// Numbers and booleans too: the environment cannot tell them apart, and the reader can.
    Text(String),
    List(Vec<Node>),
    Table(Table),
}

pub(super) fn read_file(path: &Path, diagnostics: &mut Diagnostics) -> Option<Table> {
    let text = text::read(path, MAX_FILE)
        .map_err(|error| diagnostics.error(&Place::File(path.into()), error))
        .ok()?;
    let line_ends: Vec<_> = text.match_indices('\n').map(|(offset, _)| offset).collect();
    let place =
        |offset| Place::Line(path.into(), 1 + line_ends.partition_point(|&end| end < offset));
    match DeTable::parse(&text) {
        Ok(table) => Some(convert_table(table.get_ref(), &place)),
        // The error's own rendering quotes the line, which could hold a password.
        Err(error) => {
            let place = error.span().map_or(Place::File(path.into()), |span| place(span.start));
            diagnostics.error(&place, format_args!("not valid TOML: {}", error.message()));
            None
        }
    }
}

/// Sets the dotted `setting`, replacing what an earlier source gave.
pub(super) fn set(table: &mut Table, setting: &str, node: Node) {
    let Some((section, rest)) = setting.split_once('.') else {
        table.insert(setting.into(), node);
        return;
    };
    let place = node.place.clone();
    let section =
        table.entry(section.into()).or_insert(Node { value: Value::Table(Table::new()), place });
    match &mut section.value {
        Value::Table(inner) => set(inner, rest, node),
        _ => {
            let mut inner = Table::new();
            section.place = node.place.clone();
            set(&mut inner, rest, node);
            section.value = Value::Table(inner);
        }
    }
}

/// The value of a variable: a TOML array if it reads as one, and otherwise plain text.
pub(super) fn from_env(variable: &str, text: &str) -> Node {
    let place = Place::Named(variable.into());
    match DeValue::parse(text.trim()) {
        Ok(value) if value.get_ref().is_array() => convert(&value, &|_| place.clone()),
        _ => Node { value: Value::Text(text.into()), place },
    }
}

fn convert_table(table: &DeTable<'_>, place: &dyn Fn(usize) -> Place) -> Table {
    table.iter().map(|(key, value)| (key.get_ref().to_string(), convert(value, place))).collect()
}

fn convert(spanned: &Spanned<DeValue<'_>>, place: &dyn Fn(usize) -> Place) -> Node {
    let value = match spanned.get_ref() {
        DeValue::String(text) => Value::Text(text.to_string()),
        DeValue::Integer(number) => Value::Text(number.to_string()),
        DeValue::Float(number) => Value::Text(number.to_string()),
        DeValue::Boolean(truth) => Value::Text(truth.to_string()),
        DeValue::Datetime(time) => Value::Text(time.to_string()),
        DeValue::Array(items) => {
            Value::List(items.iter().map(|item| convert(item, place)).collect())
        }
        DeValue::Table(table) => Value::Table(convert_table(table, place)),
    };
    Node { value, place: place(spanned.span().start) }
}
