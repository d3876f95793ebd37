//! Properties that must hold for any input. `fuzz/run.sh` searches for an input that breaks one,
//! and the tests below try a few thousand on every run. Start at [`FuzzTarget`].

#![allow(clippy::unwrap_used)]

mod fixture;
mod in_place;
mod named;
mod parsers;
mod proxy;
mod seeds;
mod settings;
mod tkey_replies;
mod tokens;
mod usage;

use crate::admin;
use crate::net::udp::round_trip;

/// A property to fuzz, with the inputs to start from.
pub struct FuzzTarget {
    /// Panics if the input breaks the property.
    pub check: fn(&[u8]),
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const MESSAGE: FuzzTarget = FuzzTarget { check: parsers::message, seeds: seeds::messages };
pub const RECORDS: FuzzTarget = FuzzTarget { check: parsers::records, seeds: seeds::messages };
pub const KEY_FILES: FuzzTarget = FuzzTarget { check: parsers::key_files, seeds: seeds::key_files };
pub const NAMED_CONF: FuzzTarget = FuzzTarget { check: named::check, seeds: named::seeds };
pub const PROXY_HEADER: FuzzTarget =
    FuzzTarget { check: parsers::proxy_header, seeds: seeds::proxy_headers };
pub const PROXY: FuzzTarget = FuzzTarget { check: proxy::check, seeds: seeds::exchanges };
pub const IN_PLACE: FuzzTarget = FuzzTarget { check: in_place::check, seeds: in_place::seeds };
pub const TKEY_REPLIES: FuzzTarget =
    FuzzTarget { check: tkey_replies::check, seeds: tkey_replies::seeds };
pub const ADMIN_INPUT: FuzzTarget =
    FuzzTarget { check: admin::fuzz::check, seeds: admin::fuzz::seeds };
pub const SETTINGS: FuzzTarget =
    FuzzTarget { check: settings::settings, seeds: settings::settings_seeds };
pub const STORED_KEYS: FuzzTarget =
    FuzzTarget { check: settings::stored_keys, seeds: settings::stored_key_seeds };
pub const TOKENS: FuzzTarget = FuzzTarget { check: tokens::check, seeds: tokens::seeds };
pub const STORED_USAGE: FuzzTarget =
    FuzzTarget { check: usage::stored, seeds: usage::stored_seeds };
pub const SUGGESTIONS: FuzzTarget =
    FuzzTarget { check: usage::suggested, seeds: usage::request_seeds };
pub const DATAGRAMS: FuzzTarget = FuzzTarget { check: round_trip::check, seeds: round_trip::seeds };

impl FuzzTarget {
    /// Writes the seeds into the folder that the variable `SEEDS` names, if it is set.
    pub fn write_seeds(&self) {
        let Some(folder) = std::env::var_os("SEEDS") else { return };
        for (index, seed) in (self.seeds)().iter().enumerate() {
            std::fs::write(std::path::Path::new(&folder).join(format!("seed-{index}")), seed)
                .unwrap();
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::Config;

    use super::*;
    use crate::testing::seeded;

    fn damaged(target: &FuzzTarget) -> impl Strategy<Value = Vec<u8>> + use<> {
        let edits = prop::collection::vec(any::<(Index, u8)>(), 0..4);
        (select((target.seeds)()), edits).prop_map(|(mut input, edits)| {
            edits.iter().for_each(|(index, octet)| *index.get_mut(&mut input) = *octet);
            input
        })
    }

    proptest! {
        #![proptest_config(Config { cases: 1500, ..seeded() })]

        #[test]
        fn our_scanner_agrees_with_hickory(input in damaged(&MESSAGE)) {
            (MESSAGE.check)(&input);
        }

        #[test]
        fn damaged_records_are_read_or_refused(input in damaged(&RECORDS)) {
            (RECORDS.check)(&input);
        }

        #[test]
        fn a_damaged_proxy_header_is_read_or_refused(input in damaged(&PROXY_HEADER)) {
            (PROXY_HEADER.check)(&input);
        }

        #[test]
        fn a_damaged_key_file_loads_or_has_errors(input in damaged(&KEY_FILES)) {
            (KEY_FILES.check)(&input);
        }

        #[test]
        fn a_damaged_named_conf_is_read_or_refused_with_its_line(input in damaged(&NAMED_CONF)) {
            (NAMED_CONF.check)(&input);
        }

        #[test]
        fn damaged_settings_load_or_have_errors(input in damaged(&SETTINGS)) {
            (SETTINGS.check)(&input);
        }

        #[test]
        fn a_damaged_stored_key_is_read_or_refused(input in damaged(&STORED_KEYS)) {
            (STORED_KEYS.check)(&input);
        }

        #[test]
        fn each_datagram_of_a_batch_arrives_once_and_whole(input in damaged(&DATAGRAMS)) {
            (DATAGRAMS.check)(&input);
        }

        #[test]
        fn nothing_ungranted_is_forwarded_and_all_listeners_decide_alike(input in damaged(&PROXY)) {
            (PROXY.check)(&input);
        }

        #[test]
        fn in_place_nothing_that_the_rules_forbid_reaches_the_server(input in damaged(&IN_PLACE)) {
            (IN_PLACE.check)(&input);
        }

        #[test]
        fn a_damaged_tkey_reply_gives_a_key_or_an_error(input in damaged(&TKEY_REPLIES)) {
            (TKEY_REPLIES.check)(&input);
        }

        #[test]
        fn only_an_issuers_good_token_verifies(input in damaged(&TOKENS)) {
            (TOKENS.check)(&input);
        }

        #[test]
        fn a_damaged_record_of_use_is_read_or_refused(input in damaged(&STORED_USAGE)) {
            (STORED_USAGE.check)(&input);
        }

        #[test]
        fn damaged_requests_pass_the_grants_that_they_suggest(input in damaged(&SUGGESTIONS)) {
            (SUGGESTIONS.check)(&input);
        }

        #[test]
        fn damaged_admin_input_is_read_or_refused(input in damaged(&ADMIN_INPUT)) {
            (ADMIN_INPUT.check)(&input);
        }
    }
}
