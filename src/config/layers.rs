//! The settings file, the environment and the flags as figment layers, and where each value is
//! from. Start at [`Layers`].
//!
//! Figment merges the layers and tags each value with its layer. It knows no line numbers, so
//! [`Layers::place`] looks those up in the TOML when a message needs one.

use std::cell::{Cell, OnceCell};
use std::path::{Path, PathBuf};

use figment::value::{Dict, Map, Tag, Value};
use figment::{Figment, Metadata, Profile, Provider};
use toml::Spanned;
use toml::de::{DeTable, DeValue};
use zeroize::Zeroizing;

use crate::text::{self, Diagnostics, Place};

/// The size limit of the settings file. Ten thousand grants take about 2 MB.
const MAX_FILE: u64 = 16 << 20;

/// One step of the path from the top of the settings to a value.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum PathSegment {
    Key(String),
    Index(usize),
}

/// The sources of settings that have been added so far. A later one beats an earlier one.
///
/// Every value is kept as text. The environment cannot tell a number from a string, and the code
/// that reads a setting can.
#[derive(Default)]
pub(super) struct Layers {
    figment: Figment,
    file: Option<SettingsFile>,
}

impl Layers {
    /// Starts with the settings file. There is no result if that cannot be read or is not TOML.
    pub(super) fn from_file(path: &Path, diagnostics: &mut Diagnostics) -> Option<Self> {
        diagnostics.files.add(path);
        let whole = Place::File(path.into());
        let text =
            text::read(path, MAX_FILE).map_err(|error| diagnostics.error(&whole, error)).ok()?;
        let file = SettingsFile::new(path, text);
        let values = match DeTable::parse(&file.text) {
            Ok(table) => to_dict(table.into_inner()),
            // The error's own rendering quotes the line, which could hold a password.
            Err(error) => {
                let place = error.span().map_or(whole, |span| file.line_at(span.start));
                diagnostics.error(&place, format_args!("not valid TOML: {}", error.message()));
                return None;
            }
        };
        let layer = Layer { metadata: Metadata::from("file", path), values: values.into() };
        Some(Self { figment: Figment::from(layer), file: Some(file) })
    }

    /// Adds an environment variable, whose value is a TOML array if it reads as one.
    pub(super) fn with_variable(self, variable: &str, setting: &str, text: &str) -> Self {
        let array =
            DeValue::parse(text.trim()).map(Spanned::into_inner).ok().filter(DeValue::is_array);
        self.with(variable, setting, array.map_or_else(|| text.into(), to_value))
    }

    /// Adds a flag that was given once for each of `values`.
    pub(super) fn with_flag(self, flag: &str, setting: &str, values: &[String]) -> Self {
        match values {
            [] => self,
            [one] => self.with(flag, setting, one.as_str().into()),
            many => self.with(flag, setting, many.to_vec().into()),
        }
    }

    fn with(self, name: &str, setting: &str, value: Value) -> Self {
        let nest = |value, key: &str| Value::from(Dict::from([(key.to_owned(), value)]));
        let values = setting.rsplit('.').fold(value, nest).into_dict().unwrap_or_default();
        let layer = Layer { metadata: Metadata::named(name.to_owned()), values: values.into() };
        Self { figment: self.figment.merge(layer), ..self }
    }

    /// The values of all layers, merged.
    pub(super) fn merged(&self) -> Dict {
        self.figment.find_value("").ok().and_then(Value::into_dict).unwrap_or_default()
    }

    pub(super) fn is_file_empty(&self) -> bool {
        self.file.as_ref().is_some_and(|file| file.text.trim().is_empty())
    }

    /// The settings file, if the value with `tag` is from there.
    pub(super) fn file_of(&self, tag: Tag) -> Option<&Path> {
        self.figment.get_metadata(tag)?.source.as_ref()?.file_path()
    }

    /// Where the value with `tag` at `path` was written.
    pub(super) fn place(&self, tag: Tag, path: &[PathSegment]) -> Place {
        match (self.figment.get_metadata(tag), &self.file) {
            (Some(layer), _) if layer.source.is_none() => Place::Named(layer.name.to_string()),
            (_, Some(file)) => file.line_of(path).unwrap_or_else(|| Place::File(file.path.clone())),
            (_, None) => Place::Named("settings".into()),
        }
    }

    /// Where the table at `path` begins. Several layers may add to it, and the file comes first.
    pub(super) fn place_of_table(&self, tag: Tag, path: &[PathSegment]) -> Place {
        // The entries of a list are all from one layer.
        let is_merged = path.iter().all(|segment| matches!(segment, PathSegment::Key(_)));
        let line = self.file.as_ref().filter(|_| is_merged).and_then(|file| file.line_of(path));
        line.unwrap_or_else(|| self.place(tag, path))
    }
}

/// The values of one source, which figment takes once.
struct Layer {
    metadata: Metadata,
    values: Cell<Dict>,
}

impl Provider for Layer {
    fn metadata(&self) -> Metadata {
        self.metadata.clone()
    }

    fn data(&self) -> figment::Result<Map<Profile, Dict>> {
        Ok(Profile::Default.collect(self.values.take()))
    }
}

struct SettingsFile {
    path: PathBuf,
    text: Zeroizing<String>,
    line_ends: Vec<usize>,
    /// Where each value begins. This is large, so it is only built when a message needs it.
    offsets: OnceCell<foldhash::HashMap<Vec<PathSegment>, usize>>,
}

impl SettingsFile {
    fn new(path: &Path, text: Zeroizing<String>) -> Self {
        let line_ends = text.match_indices('\n').map(|(offset, _)| offset).collect();
        Self { path: path.into(), text, line_ends, offsets: OnceCell::new() }
    }

    /// The line of the value at `path`, if the file has one there.
    fn line_of(&self, path: &[PathSegment]) -> Option<Place> {
        let offsets = self.offsets.get_or_init(|| value_offsets(&self.text));
        offsets.get(path).map(|&offset| self.line_at(offset))
    }

    fn line_at(&self, offset: usize) -> Place {
        Place::Line(self.path.clone(), 1 + self.line_ends.partition_point(|&end| end < offset))
    }
}

/// The offset in `toml` at which each value begins, by its path.
fn value_offsets(toml: &str) -> foldhash::HashMap<Vec<PathSegment>, usize> {
    let mut offsets = foldhash::HashMap::default();
    let root = DeTable::parse(toml).map(|table| (Vec::new(), DeValue::Table(table.into_inner())));
    let mut unvisited = Vec::from_iter(root);
    while let Some((path, value)) = unvisited.pop() {
        let mut visit = |segment, child: Spanned<_>| {
            let path = [&path[..], &[segment]].concat();
            offsets.insert(path.clone(), child.span().start);
            unvisited.push((path, child.into_inner()));
        };
        match value {
            DeValue::Table(table) => {
                table.into_iter().for_each(|(key, child)| {
                    visit(PathSegment::Key(key.into_inner().into()), child)
                });
            }
            DeValue::Array(items) => {
                (0..).zip(items).for_each(|(index, child)| visit(PathSegment::Index(index), child));
            }
            _ => {}
        }
    }
    offsets
}

fn to_dict(table: DeTable<'_>) -> Dict {
    let entries = table.into_iter();
    entries.map(|(key, value)| (key.into_inner().into(), to_value(value.into_inner()))).collect()
}

fn to_value(value: DeValue<'_>) -> Value {
    match value {
        DeValue::String(text) => text.into_owned().into(),
        DeValue::Integer(number) => number.to_string().into(),
        DeValue::Float(number) => number.to_string().into(),
        DeValue::Boolean(truth) => truth.to_string().into(),
        DeValue::Datetime(time) => time.to_string().into(),
        DeValue::Array(items) => Value::Array(
            Tag::Default,
            items.into_iter().map(|item| to_value(item.into_inner())).collect(),
        ),
        DeValue::Table(table) => Value::Dict(Tag::Default, to_dict(table)),
    }
}
