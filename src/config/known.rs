//! The keys that settings may refer to.

use std::str::FromStr;
use std::sync::Arc;

use super::table::SettingsTable;
use crate::key::{Key, Keys};
use crate::wire::Name;

pub(super) struct KnownKeys<'a> {
    pub(super) keys: &'a Keys,
    /// False after a broken key file, when a missing key is no news.
    pub(super) complete: bool,
}

impl KnownKeys<'_> {
    pub(super) fn get(
        &self,
        section: &mut SettingsTable<'_>,
        setting: &'static str,
    ) -> Option<Arc<Key>> {
        let name = section.get(setting, Name::from_str)?;
        let key = self.keys.get(&name).cloned();
        if key.is_none() && self.complete {
            section.error(setting, "no key of this name is in keys.files or upstream.named_conf");
        }
        key
    }
}
