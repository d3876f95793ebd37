//! One set of grants for many hosts that each update their own name. Start at [`Fleets::add`].

use std::collections::BTreeMap;

use super::{SuggestedGrant, Suggestion};
use crate::policy::{Identity, KeyLimits};

/// How many hosts it takes.
const MIN_HOSTS: usize = 3;

/// The suggestions that use `self`, by what they have in common.
#[derive(Default)]
pub(super) struct Fleets(BTreeMap<(String, Vec<GrantShape>), Fleet>);

/// A grant's rights, names, upstream key and limits on keys. The hosts of a fleet may differ in its other fields.
type GrantShape = (Vec<String>, Option<Vec<String>>, Option<String>, Option<KeyLimits>);

#[derive(Default)]
struct Fleet {
    hosts: usize,
    /// The first hosts' own suggestions, in case no more come.
    first: Vec<Suggestion>,
    grants: Vec<SuggestedGrant>,
}

impl Fleets {
    /// Takes the suggestion for `identity` if that may be a host of a fleet, and otherwise gives it back.
    pub(super) fn add(
        &mut self,
        identity: &Identity,
        suggestion: Suggestion,
    ) -> Option<Suggestion> {
        let is_hosts = |grant: &SuggestedGrant| {
            grant.spec.allow.iter().all(|it| it == "update" || it == "tkey")
        };
        let grants = &suggestion.grants;
        let is_host = grants.iter().any(SuggestedGrant::uses_self) && grants.iter().all(is_hosts);
        let Some(glob) = glob_for(identity).filter(|_| is_host) else { return Some(suggestion) };
        let shape = |SuggestedGrant { spec, .. }: &SuggestedGrant| {
            // The other patterns are for the host's PTR records, in whichever zones those are.
            let names =
                spec.names.iter().flatten().filter(|name| !name.ends_with(".arpa")).cloned();
            (
                spec.allow.clone(),
                spec.names.is_some().then(|| names.collect()),
                spec.upstream_key.clone(),
                spec.parse().ok().map(|grant| grant.key_limits),
            )
        };
        let mut grants = grants.clone();
        grants.sort_by_cached_key(shape);
        let fleet = self.0.entry((glob, grants.iter().map(shape).collect())).or_default();
        fleet.hosts += 1;
        if fleet.grants.is_empty() {
            fleet.grants.clone_from(&grants);
        }
        fleet.grants.iter_mut().zip(grants).for_each(|(ours, theirs)| widen(ours, theirs));
        if fleet.hosts < MIN_HOSTS {
            fleet.first.push(suggestion);
        }
        None
    }

    pub(super) fn finish(self) -> impl Iterator<Item = Suggestion> {
        self.0.into_iter().flat_map(|((glob, _), Fleet { hosts, first, grants })| {
            if hosts < MIN_HOSTS {
                return first;
            }
            let comments = vec![format!(
                "{glob} stands for {hosts} hosts that each update their own name. It also matches any other key \
                 or principal that is named like them."
            )];
            vec![Suggestion { issuer: None, identity: glob, comments, grants }]
        })
    }
}

/// A glob for the hosts that are named like `identity`.
fn glob_for(identity: &Identity) -> Option<String> {
    let domain = identity.own_name()?.parent().filter(|domain| !domain.is_root())?;
    let glob = match identity.as_str().split_once('@') {
        Some((host, realm)) if host.starts_with("host/") => {
            format!("host/*.{}@{realm}", host.split_once('.')?.1)
        }
        Some((_, realm)) => format!("*$@{realm}"),
        None => format!("*.{domain}"),
    };
    (glob.matches('*').count() == 1).then_some(glob)
}

fn widen(ours: &mut SuggestedGrant, theirs: SuggestedGrant) {
    let union = |ours: &mut Option<Vec<String>>, theirs: Option<Vec<String>>| {
        *ours = ours.take().zip(theirs).map(|(mut all, theirs)| {
            all.extend(theirs);
            all.sort();
            all.dedup();
            all
        });
    };
    union(&mut ours.spec.zones, theirs.spec.zones);
    union(&mut ours.spec.names, theirs.spec.names);
    union(&mut ours.spec.types, theirs.spec.types);
    ours.spec.require_tls &= theirs.spec.require_tls;
    ours.admit_any_address();
    ours.comments.clear();
}
