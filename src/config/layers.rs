//! The settings file, the environment and the flags as figment layers, and where each value is
//! from. Start at [`Layers`].
//!
//! Figment merges the layers and tags each value with its layer. It knows no line numbers, so
//! [`Layers::place`] looks those up in the TOML when a message needs one.

use std::cell::Cell;
use std::path::Path;

use figment::value::{Dict, Map, Tag, Value};
use figment::{Figment, Metadata, Profile, Provider};

use super::FileContent;
use super::file::{GRANT, PathSegment, SettingsFile, parse_array};
use crate::util::text::{Diagnostics, Place};

/// The sources of settings that have been added so far. A later one beats an earlier one.
///
/// Every value is kept as text. The environment cannot tell a number from a string, and the code
/// that reads a setting can.
#[derive(Default)]
pub(super) struct Layers {
    figment: Figment,
    file: Option<SettingsFile>,
    /// Whether the file has any setting but grants.
    has_file_settings: bool,
}

impl Layers {
    /// Starts with the settings file. There is no result if that cannot be read or is not TOML.
    pub(super) fn from_file(path: &Path, diagnostics: &mut Diagnostics) -> Option<Self> {
        let (file, values) = SettingsFile::read(path, diagnostics)?;
        let has_file_settings = values.keys().any(|key| key != GRANT);
        let layer = Layer { metadata: Metadata::from("file", path), values: values.into() };
        Some(Self { figment: Figment::from(layer), file: Some(file), has_file_settings })
    }

    /// Adds an environment variable, whose value is a TOML array if it reads as one.
    pub(super) fn with_variable(self, variable: &str, setting: &str, text: &str) -> Self {
        self.with(variable, setting, parse_array(text.trim()).unwrap_or_else(|| text.into()))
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

    pub(super) fn file_content(&self) -> FileContent {
        match &self.file {
            Some(file) if file.is_empty() => FileContent::Empty,
            _ if self.has_file_settings => FileContent::Settings,
            _ => FileContent::Grants,
        }
    }

    /// The settings file, if there is one.
    pub(super) fn file_path(&self) -> Option<&Path> {
        self.file.as_ref().map(|file| &*file.path)
    }

    /// The entries that the list with `tag` at `path` leaves out, as the file keeps them as text.
    pub(super) fn unparsed_entries<'a>(
        &'a self,
        tag: Tag,
        path: &[PathSegment],
    ) -> impl Iterator<Item = Value> + use<'a> {
        let is_files_grants =
            path == [PathSegment::Key(GRANT.into())] && self.file_of(tag).is_some();
        self.file.iter().filter(move |_| is_files_grants).flat_map(SettingsFile::grants)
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
        match &self.file {
            Some(file) if is_merged && let Some(line) = file.line_of(path) => line,
            _ => self.place(tag, path),
        }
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
