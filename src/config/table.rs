//! Reads typed settings out of the merged layers, without stopping at the first bad one. Start at
//! [`SettingsTable`].

use std::cell::{RefCell, RefMut};
use std::fmt::Display;
use std::path::{Path, PathBuf};

use figment::value::{Dict, Tag, Value};

use super::file::PathSegment;
use super::layers::Layers;
use super::values;
use crate::util::text::{self, Diagnostics, Place};

/// One table of settings, such as `[upstream]`. A method that finds a bad value reports it and
/// returns `None`. What is left unread when the table is dropped is reported as unknown.
pub(super) struct SettingsTable<'a> {
    unread: Dict,
    /// The settings that have been asked for, each with its tag if it was given.
    known: Vec<(&'static str, Option<Tag>)>,
    path: Vec<PathSegment>,
    tag: Tag,
    layers: &'a Layers,
    diagnostics: &'a RefCell<Diagnostics>,
}

/// How many characters of an unknown setting's name are looked at and shown.
const MAX_KEY_LEN: usize = 100;

/// A value, and its index if it is an item of a list.
type IndexedValue = (Value, Option<usize>);

impl<'a> SettingsTable<'a> {
    /// The settings outside any table.
    pub(super) fn root(layers: &'a Layers, diagnostics: &'a RefCell<Diagnostics>) -> Self {
        let unread = layers.merged();
        let tag = Tag::Default;
        Self { unread, known: Vec::new(), path: Vec::new(), tag, layers, diagnostics }
    }

    /// The messages of all tables. Drop the result before calling any other method.
    pub(super) fn diagnostics(&self) -> RefMut<'a, Diagnostics> {
        self.diagnostics.borrow_mut()
    }

    /// Drops the settings that are unread, so that none is reported as unknown.
    pub(super) fn ignore_rest(&mut self) {
        self.unread.clear();
    }

    /// Reads one value. There is no result if it is missing or bad.
    pub(super) fn get<T, E: Display>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Option<T> {
        let value = self.take(key)?;
        self.scalar(key, &value, &parse)
    }

    /// Reads a boolean that is false by default.
    pub(super) fn flag(&mut self, key: &'static str) -> bool {
        self.get(key, values::boolean).unwrap_or(false)
    }

    pub(super) fn require_present(&self, key: &'static str) {
        if !self.has(key) {
            self.error(key, "this setting is required");
        }
    }

    /// Reports an error if only one of two settings is given.
    pub(super) fn require_together(&self, first: &'static str, second: &'static str) {
        if self.has(first) || self.has(second) {
            self.require_present(first);
            self.require_present(second);
        }
    }

    /// Whether a setting was given and has not been read yet.
    pub(super) fn has(&self, key: &str) -> bool {
        self.unread.contains_key(key)
    }

    /// Whether a setting that has been read was given.
    pub(super) fn was_set(&self, key: &str) -> bool {
        self.known.iter().any(|(known, tag)| *known == key && tag.is_some())
    }

    /// Reads a list, which may also be written as one text with commas.
    pub(super) fn list<T, E: Display>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Option<Vec<T>> {
        let items = self.items(key)?;
        Some(items.iter().filter_map(|item| self.scalar(key, item, &parse)).collect())
    }

    /// Reads a list that must not be empty, because some would take that for "nothing" and others
    /// for "anything".
    pub(super) fn non_empty_list<T, E: Display>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Option<Vec<T>> {
        let errors = self.diagnostics().errors.len();
        let list = self.list(key, parse)?;
        if list.is_empty() && self.diagnostics().errors.len() == errors {
            self.error(key, text::EMPTY_LIST);
        }
        Some(list)
    }

    /// Reads a path without watching it for changes, as for a folder that the proxy writes to.
    pub(super) fn unwatched_path(&mut self, key: &'static str) -> Option<PathBuf> {
        let value = self.take(key)?;
        self.resolve(key, &value)
    }

    /// Reads and parses the text file that a setting names.
    pub(super) fn file<T, E: Display>(
        &mut self,
        key: &'static str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<T> {
        self.open_file(key, |path| {
            let text = text::read(path, text::SMALL_FILE).map_err(|error| error.to_string())?;
            parse(&text).map_err(|error| error.to_string())
        })
    }

    /// Like [`Self::file`], for a file that is not text. `open` is given its path.
    pub(super) fn open_file<T, E: Display>(
        &mut self,
        key: &'static str,
        open: impl FnOnce(&Path) -> Result<T, E>,
    ) -> Option<T> {
        let path = self.path(key)?;
        open(&path).map_err(|what| self.diagnostics().error(&Place::File(path), what)).ok()
    }

    /// Reads a path, and watches it so that a change causes a reload.
    pub(super) fn path(&mut self, key: &'static str) -> Option<PathBuf> {
        self.unwatched_path(key).inspect(|path| self.diagnostics().files.add(path))
    }

    /// The path of the file called `name` beside the settings file, if there is something there.
    pub(super) fn beside_settings(&self, name: &str) -> Option<PathBuf> {
        let path = self.layers.file_path()?.with_file_name(name);
        self.diagnostics().files.add(&path);
        path.symlink_metadata().is_ok().then_some(path)
    }

    /// Like [`Self::path`], for a list.
    pub(super) fn paths(&mut self, key: &'static str) -> Vec<PathBuf> {
        let items = self.items(key).unwrap_or_default();
        let paths = items.iter().filter_map(|item| self.resolve(key, item));
        paths.inspect(|path| self.diagnostics().files.add(path)).collect()
    }

    /// The table `[key]`, which is empty if it was not given.
    pub(super) fn section(&mut self, key: &'static str) -> Self {
        let value = self.take(key);
        self.child(key, value)
    }

    /// The entries of `[[key]]`.
    pub(super) fn sections(&mut self, key: &'static str) -> impl Iterator<Item = Self> {
        let (tag, entries) = match self.take(key) {
            None => Default::default(),
            Some((Value::Array(tag, entries), _)) => (tag, entries),
            Some(_) => {
                let name = self.full_name(key);
                self.error(key, format_args!("write each entry as [[{name}]], with two brackets"));
                Default::default()
            }
        };
        let unparsed = self.layers.unparsed_entries(tag, &self.path_to(key, None));
        let entries = entries.into_iter().chain(unparsed).enumerate();
        entries.map(move |(index, entry)| self.child(key, Some((entry, Some(index)))))
    }

    /// Whether any entry of `[[key]]`, which stays unread, does not have `flag = false`.
    pub(super) fn has_entry_unless_off(&self, key: &'static str, flag: &str) -> bool {
        let Some(Value::Array(tag, entries)) = self.unread.get(key) else { return false };
        let unparsed = self.layers.unparsed_entries(*tag, &self.path_to(key, None));
        entries.iter().cloned().chain(unparsed).any(|entry| {
            let value = entry.find_ref(flag).and_then(Value::as_str);
            value.is_none_or(|text| super::values::boolean(text.trim()) != Ok(false))
        })
    }

    /// Where this table begins.
    pub(super) fn place(&self) -> Place {
        self.layers.place_of_table(self.tag, &self.path)
    }

    pub(super) fn error(&self, key: &str, what: impl Display) {
        self.error_at(&self.place_of(key), key, what);
    }

    pub(super) fn warn(&self, key: &str, what: impl Display) {
        let what = format!("{}: {what}", self.full_name(key));
        self.diagnostics().warn(&self.place_of(key), what);
    }

    fn error_at(&self, place: &Place, key: &str, what: impl Display) {
        self.diagnostics().error(place, format_args!("{}: {what}", self.full_name(key)));
    }

    /// The dotted name of a setting, such as `upstream.key`.
    fn full_name(&self, key: &str) -> String {
        let tables = self.path.iter().filter_map(|segment| match segment {
            PathSegment::Key(table) => Some(table.as_str()),
            PathSegment::Index(_) => None,
        });
        tables.chain([key]).collect::<Vec<_>>().join(".")
    }

    fn path_to(&self, key: &str, index: Option<usize>) -> Vec<PathSegment> {
        let below = [PathSegment::Key(key.into())].into_iter().chain(index.map(PathSegment::Index));
        self.path.iter().cloned().chain(below).collect()
    }

    /// Where a setting that has been read was written or, if it was not, where this table begins.
    fn place_of(&self, key: &str) -> Place {
        match self.known.iter().find(|(known, _)| *known == key) {
            Some(&(_, Some(tag))) => self.layers.place(tag, &self.path_to(key, None)),
            _ => self.place(),
        }
    }

    fn take(&mut self, key: &'static str) -> Option<IndexedValue> {
        let value = self.unread.remove(key);
        self.known.push((key, value.as_ref().map(Value::tag)));
        value.map(|value| (value, None))
    }

    fn items(&mut self, key: &'static str) -> Option<Vec<IndexedValue>> {
        Some(match self.take(key)?.0 {
            Value::Array(_, items) => items.into_iter().zip((0..).map(Some)).collect(),
            Value::String(tag, text) => {
                let parts = text.split(',').filter(|part| !part.trim().is_empty());
                parts.map(|part| (Value::String(tag, part.into()), None)).collect()
            }
            table => vec![(table, None)],
        })
    }

    /// Parses one value. An error does not quote it, in case a secret was pasted for its name.
    fn scalar<T, E: Display>(
        &self,
        key: &str,
        (value, index): &IndexedValue,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<T> {
        let parsed = match value {
            Value::String(_, text) => parse(text.trim()).map_err(|error| error.to_string()),
            Value::Array(..) => Err("expected one value, not a list".into()),
            _ => Err("expected a value, not a section".into()),
        };
        let place = || self.layers.place(value.tag(), &self.path_to(key, *index));
        parsed.map_err(|error| self.error_at(&place(), key, error)).ok()
    }

    /// Parses a path. One that is relative and stands in the settings file counts from that file.
    fn resolve(&self, key: &str, value: &IndexedValue) -> Option<PathBuf> {
        self.scalar(key, value, |text| match self.layers.file_of(value.0.tag()) {
            _ if text.is_empty() => Err("the path is empty"),
            Some(file) => Ok(file.with_file_name("").join(text)),
            None => Ok(text.into()),
        })
    }

    fn child(&self, key: &str, value: Option<IndexedValue>) -> Self {
        let path = self.path_to(key, value.as_ref().and_then(|(_, index)| *index));
        let (unread, tag) = match value {
            Some((Value::Dict(tag, table), _)) => (table, tag),
            Some((other, _)) => {
                self.error_at(&self.layers.place(other.tag(), &path), key, "expected a section");
                (Dict::new(), other.tag())
            }
            None => (Dict::new(), self.tag),
        };
        Self { unread, known: Vec::new(), path, tag, ..*self }
    }
}

impl Drop for SettingsTable<'_> {
    fn drop(&mut self) {
        for (key, value) in &self.unread {
            if self.diagnostics().errors.len() > Diagnostics::LIMIT {
                return;
            }
            let shown: String = key.chars().take(MAX_KEY_LEN).collect();
            let distance = |known: &&str| strsim::damerau_levenshtein(&shown.to_lowercase(), known);
            let known = self.known.iter().map(|(known, _)| *known);
            let nearest = known.clone().min_by_key(distance);
            let hint = match nearest {
                Some(nearest) if distance(&nearest) <= 2 => format!("did you mean {nearest}?"),
                _ => format!("known here: {}", known.collect::<Vec<_>>().join(", ")),
            };
            let place = self.layers.place(value.tag(), &self.path_to(key, None));
            let shown = shown.escape_debug().to_string();
            self.error_at(&place, &shown, format_args!("unknown setting; {hint}"));
        }
    }
}
