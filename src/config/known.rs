//! The keys that settings may refer to.

use std::str::FromStr;
use std::sync::Arc;

use super::table::SettingsTable;
use crate::key::{Key, Keys};
use crate::wire::Name;

/// The keys that have been loaded from files, for settings that name a key.
pub(super) struct KnownKeys<'a> {
    pub(super) keys: &'a Keys,
    pub(super) coverage: KeyCoverage,
}

/// How much of the files with keys has been read.
#[derive(Clone, Copy)]
pub(super) enum KeyCoverage {
    All,
    /// A part of `named.conf` could not be read, which must not hold up the settings.
    PartOfNamedConf,
    /// A file has had an error, so a missing key is not reported as a second one.
    FileFailed,
}

impl KnownKeys<'_> {
    /// Returns the key that `setting` names, and reports it if there is no such key.
    pub(super) fn get(
        &self,
        section: &mut SettingsTable<'_>,
        setting: &'static str,
    ) -> Option<Arc<Key>> {
        self.keys.get(&self.name(section, setting)?).cloned()
    }

    /// Like [`Self::get`], but returns the name even if its key is missing.
    pub(super) fn name(
        &self,
        section: &mut SettingsTable<'_>,
        setting: &'static str,
    ) -> Option<Name> {
        let name = section.get(setting, Name::from_str)?.to_lowercase();
        match (self.keys.get(&name), self.coverage) {
            (Some(_), _) | (None, KeyCoverage::FileFailed) => {}
            (None, KeyCoverage::All) => section
                .error(setting, "no key of this name is in keys.files or upstream.named_conf"),
            (None, KeyCoverage::PartOfNamedConf) => section.warn(
                setting,
                "no key of this name is in keys.files, or in what could be read of named.conf; \
                 every request that needs it fails",
            ),
        }
        Some(name)
    }
}
