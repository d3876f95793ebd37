//! Finds the one grant that best explains a decision. Start at [`nearest_grant`].

use std::cmp::Reverse;

use super::grants::GrantList;
use super::{AccessRequest, Denial, Grant, Identity, Permit, Right};
use crate::wire::{Name, Section};

/// The grant that allows `request` by itself or, if none does, the one that comes nearest. Of grants
/// that do equally well, it is the one that is tried first.
pub fn nearest_grant<'a>(
    request: AccessRequest<'_>,
    grants: &[&'a Grant],
    purpose: GrantPurpose<'_>,
) -> Option<NearestGrant<'a>> {
    let record = request.message.section(Section::Authority).next();
    let name = match purpose {
        GrantPurpose::Delegation(host) => host.clone(),
        _ => record.and_then(|record| record.owner().ok()).unwrap_or(request.name().clone()),
    };
    let rate = |&grant: &&'a Grant| {
        let alone = request.permit(GrantList::from_slice(&[grant]));
        let (allows, rank) = match purpose {
            GrantPurpose::Recursion if !grant.has(Right::Recursion) => (false, 0),
            GrantPurpose::Operation | GrantPurpose::Recursion => {
                (alone.is_ok(), filters_passed(&alone))
            }
            GrantPurpose::Delegation(host) => {
                (request.delegates(grant, host), grant.has(Right::Delegate).into())
            }
        };
        let likeness = (!allows).then(|| {
            let has_type = record.is_some_and(|record| grant.covers_type(record.rtype));
            (shared_labels(grant, &name, request.identity), has_type)
        });
        (NearestGrant { grant, allows }, Reverse((allows, rank, likeness)))
    };
    grants.iter().map(rate).min_by_key(|&(_, rating)| rating).map(|(nearest, _)| nearest)
}

/// A grant, and whether it allows the request by itself.
#[derive(Clone, Copy)]
pub struct NearestGrant<'a> {
    pub grant: &'a Grant,
    pub allows: bool,
}

/// What a grant is looked for.
#[derive(Clone, Copy)]
pub enum GrantPurpose<'a> {
    /// The request's own operation.
    Operation,
    Recursion,
    /// A key on behalf of this host.
    Delegation(&'a Name),
}

/// How far a request got, in the order in which a grant's filters are applied.
fn filters_passed(result: &Result<Permit<'_>, Denial>) -> usize {
    match result {
        Err(Denial::Unsigned(_) | Denial::Operation(_) | Denial::Delegation(_)) => 0,
        Err(Denial::Address(_)) => 1,
        Err(Denial::Plaintext(_)) => 2,
        Err(Denial::Zone(..)) => 3,
        Err(Denial::Name(..) | Denial::OutsideZone(_) | Denial::Faulty(..)) => 4,
        Err(Denial::Type(..) | Denial::AllTypes(_)) => 5,
        Err(_) => 6,
        Ok(Permit { narrowing: Some(_), .. }) => 7,
        Ok(_) => 8,
    }
}

/// The most labels that `name` has in common with the end of one of the grant's zones or names.
fn shared_labels(grant: &Grant, name: &Name, identity: Option<&Identity>) -> usize {
    let patterns = grant.zones.iter().chain(&grant.names).flatten();
    let shared = patterns.filter_map(|pattern| {
        let mut ancestors = std::iter::successors(pattern.full_suffix(identity), Name::parent);
        Some(ancestors.find(|ancestor| name.is_within(ancestor))?.labels().count())
    });
    shared.max().unwrap_or(0)
}
