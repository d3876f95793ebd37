//! The keys that settings may refer to.

use std::str::FromStr;
use std::sync::Arc;

use super::table::SettingsTable;
use crate::key::{Key, Keys};
use crate::wire::Name;

/// The keys that have been loaded from files, for settings that name a key.
pub(super) struct KnownKeys<'a> {
    pub(super) keys: &'a Keys,
    /// Whether every key file loaded. If one did not, a missing key is not reported as a second
    /// error.
    pub(super) is_complete: bool,
}

impl KnownKeys<'_> {
    /// Returns the key that `setting` names, and reports an error if there is no such key.
    pub(super) fn get(
        &self,
        section: &mut SettingsTable<'_>,
        setting: &'static str,
    ) -> Option<Arc<Key>> {
        let name = section.get(setting, Name::from_str)?;
        let key = self.keys.get(&name).cloned();
        if key.is_none() && self.is_complete {
            section.error(setting, "no key of this name is in keys.files or upstream.named_conf");
        }
        key
    }
}
