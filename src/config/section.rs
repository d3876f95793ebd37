//! Reading typed settings out of the tree, without stopping at the first bad one.

use std::cell::RefCell;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use super::tree::{Node, Table, Value};
use crate::text::{self, Diagnostics, Place};

/// One table of settings. What is left unread when it is dropped is reported as unknown.
pub(super) struct SettingsTable<'a> {
    table: Table,
    /// The dotted path that leads here, with its final dot.
    prefix: String,
    place: Place,
    known: Vec<(&'static str, Option<Place>)>,
    pub(super) diagnostics: &'a RefCell<Diagnostics>,
}

impl<'a> SettingsTable<'a> {
    pub(super) fn root(table: Table, place: Place, diagnostics: &'a RefCell<Diagnostics>) -> Self {
        Self { table, prefix: String::new(), place, known: Vec::new(), diagnostics }
    }

    pub(super) fn get<T, E: Display>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Option<T> {
        let node = self.take(key)?;
        self.scalar(key, &node, |text| parse(text))
    }

    /// Like [`Self::get`], for a setting that has no default.
    pub(super) fn require<T, E: Display>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Option<T> {
        self.require_present(key);
        self.get(key, parse)
    }

    pub(super) fn require_present(&self, key: &'static str) {
        if !self.has(key) {
            self.error(key, "this setting is required");
        }
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.table.contains_key(key)
    }

    /// Whether a setting that has been read was given.
    pub(super) fn was_set(&self, key: &str) -> bool {
        self.known.iter().any(|(known, place)| *known == key && place.is_some())
    }

    /// A list, which may also be written as one text with commas.
    pub(super) fn list<T, E: Display>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Option<Vec<T>> {
        let items = self.items(key)?;
        Some(items.iter().filter_map(|item| self.scalar(key, item, |text| parse(text))).collect())
    }

    /// A list for which "empty" would be read by some as "nothing" and by others as "anything".
    pub(super) fn filled_list<T, E: Display>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Option<Vec<T>> {
        let errors = self.diagnostics.borrow().errors.len();
        let list = self.list(key, parse)?;
        if list.is_empty() && self.diagnostics.borrow().errors.len() == errors {
            self.error(key, text::EMPTY_LIST);
        }
        Some(list)
    }

    /// A place that we write to, which is therefore not watched.
    pub(super) fn location(&mut self, key: &'static str) -> Option<PathBuf> {
        let node = self.take(key)?;
        self.resolve(key, &node)
    }

    /// What `parse` makes of the file that a setting names.
    pub(super) fn file<T, E: Display>(
        &mut self,
        key: &'static str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<T> {
        self.opened(key, |path| {
            let text = text::read(path, text::SMALL_FILE).map_err(|error| error.to_string())?;
            parse(&text).map_err(|error| error.to_string())
        })
    }

    /// Like [`Self::file`], for one that is not text.
    pub(super) fn opened<T, E: Display>(
        &mut self,
        key: &'static str,
        open: impl FnOnce(&Path) -> Result<T, E>,
    ) -> Option<T> {
        let path = self.path(key)?;
        open(&path)
            .map_err(|what| self.diagnostics.borrow_mut().error(&Place::File(path), what))
            .ok()
    }

    pub(super) fn path(&mut self, key: &'static str) -> Option<PathBuf> {
        self.location(key).inspect(|path| self.watch(path))
    }

    pub(super) fn paths(&mut self, key: &'static str) -> Vec<PathBuf> {
        let items = self.items(key).unwrap_or_default();
        items
            .iter()
            .filter_map(|item| self.resolve(key, item))
            .inspect(|path| self.watch(path))
            .collect()
    }

    pub(super) fn section(&mut self, key: &'static str) -> Self {
        let node = self.take(key);
        self.child(key, node)
    }

    /// The entries of `[[key]]`.
    pub(super) fn sections(&mut self, key: &'static str) -> Vec<Self> {
        match self.take(key).map(|node| node.value) {
            None => Vec::new(),
            Some(Value::List(items)) => {
                items.into_iter().map(|item| self.child(key, Some(item))).collect()
            }
            Some(_) => {
                self.error(key, format_args!("write each entry as [[{key}]], with two brackets"));
                Vec::new()
            }
        }
    }

    pub(super) fn error(&self, key: &str, what: impl Display) {
        self.error_at(self.place_of(key), key, what);
    }

    pub(super) fn warn(&self, key: &str, what: impl Display) {
        self.diagnostics
            .borrow_mut()
            .warn(self.place_of(key), format_args!("{}{key}: {what}", self.prefix));
    }

    fn error_at(&self, place: &Place, key: &str, what: impl Display) {
        self.diagnostics.borrow_mut().error(place, format_args!("{}{key}: {what}", self.prefix));
    }

    fn watch(&self, path: &Path) {
        self.diagnostics.borrow_mut().files.add(path);
    }

    fn place_of(&self, key: &str) -> &Place {
        let read = self.known.iter().find(|(known, _)| *known == key);
        read.and_then(|(_, place)| place.as_ref()).unwrap_or(&self.place)
    }

    fn take(&mut self, key: &'static str) -> Option<Node> {
        let node = self.table.remove(key);
        self.known.push((key, node.as_ref().map(|node| node.place.clone())));
        node
    }

    fn items(&mut self, key: &'static str) -> Option<Vec<Node>> {
        let node = self.take(key)?;
        Some(match node.value {
            Value::List(items) => items,
            Value::Text(text) => {
                let parts = text.split(',').filter(|part| !part.trim().is_empty());
                parts
                    .map(|part| Node { value: Value::Text(part.into()), place: node.place.clone() })
                    .collect()
            }
            Value::Table(_) => vec![node],
        })
    }

    /// Errors do not quote the value, in case a secret was pasted where its name belongs.
    fn scalar<T, E: Display>(
        &self,
        key: &str,
        node: &Node,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<T> {
        let parsed = match &node.value {
            Value::Text(text) => parse(text.trim()).map_err(|error| error.to_string()),
            Value::List(_) => Err("expected one value, not a list".into()),
            Value::Table(_) => Err("expected a value, not a section".into()),
        };
        parsed.map_err(|error| self.error_at(&node.place, key, error)).ok()
    }

    /// A relative path in a file counts from that file, not from where we were started.
    fn resolve(&self, key: &str, node: &Node) -> Option<PathBuf> {
        self.scalar(key, node, |text| match &node.place {
            _ if text.is_empty() => Err("the path is empty"),
            Place::Line(file, _) => Ok(file.with_file_name("").join(text)),
            _ => Ok(text.into()),
        })
    }

    fn child(&self, key: &str, node: Option<Node>) -> Self {
        let (table, place) = match node {
            Some(Node { value: Value::Table(table), place }) => (table, place),
            Some(Node { place, .. }) => {
                self.error_at(&place, key, "expected a section");
                (Table::new(), place)
            }
            None => (Table::new(), self.place.clone()),
        };
        Self {
            table,
            prefix: format!("{}{key}.", self.prefix),
            place,
            known: Vec::new(),
            diagnostics: self.diagnostics,
        }
    }
}

impl Drop for SettingsTable<'_> {
    fn drop(&mut self) {
        for (key, node) in &self.table {
            let distance = |known: &&str| strsim::damerau_levenshtein(&key.to_lowercase(), known);
            let known = self.known.iter().map(|(known, _)| *known);
            let hint =
                match known.clone().min_by_key(distance).filter(|nearest| distance(nearest) <= 2) {
                    Some(nearest) => format!("did you mean {nearest}?"),
                    None => format!("known here: {}", known.collect::<Vec<_>>().join(", ")),
                };
            self.error_at(
                &node.place,
                &key.escape_debug().to_string(),
                format_args!("unknown setting; {hint}"),
            );
        }
    }
}
