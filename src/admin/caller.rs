//! Who calls the admin API, and the checks of what their token may do. Start at [`Caller`].

use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;

use axum::http::StatusCode;

use super::Problem;
use crate::config::http::{AdminToken, TokenAccess};
use crate::key::Identity;
use crate::policy::{Policy, TokenScope};
use crate::table::KeyEntry;

/// The sender of a request that has a valid token.
#[derive(Clone)]
pub(super) struct Caller {
    pub(super) token: Arc<AdminToken>,
    pub(super) client: SocketAddr,
}

/// A caller whose token may write. Nothing can be changed without one.
pub(super) struct Writer(Caller);

impl Caller {
    pub(super) fn scope(&self) -> &TokenScope {
        &self.token.scope
    }

    pub(super) fn into_writer(self) -> Result<Writer, Problem> {
        match self.token.access {
            TokenAccess::Write => Ok(Writer(self)),
            TokenAccess::Read => Err(Problem::forbidden("the token may only read")),
        }
    }

    /// Like [`Self::into_writer`], for what concerns every key.
    pub(super) fn into_unlimited_writer(self) -> Result<Writer, Problem> {
        match self.scope().is_unlimited() {
            true => self.into_writer(),
            false => Err(Problem::forbidden("this needs a token that has neither keys nor zones")),
        }
    }

    /// Checks that the keys of `identity` are among the token's.
    pub(super) fn check_identity(&self, field: &str, identity: &Identity) -> Result<(), Problem> {
        let outside =
            || Problem::for_field(StatusCode::FORBIDDEN, field, "it is not among the token's keys");
        self.scope().has_keys_of(identity).then_some(()).ok_or_else(outside)
    }
}

impl Writer {
    /// Checks that the caller may learn the secret of `entry`, and so get all of its rights.
    pub(super) fn check_rights(&self, entry: &KeyEntry, policy: &Policy) -> Result<(), Problem> {
        let (identity, authorizes) = (&entry.key.owner.identity, policy.server.authorizes);
        self.check_identity("name", entry.holder())?;
        for (index, grant) in entry.grants().iter().enumerate() {
            self.scope().check_own_grant(grant, identity, authorizes).map_err(
                |(field, what)| {
                    Problem::for_field(
                        StatusCode::FORBIDDEN,
                        format_args!("grants[{index}].{field}"),
                        what,
                    )
                },
            )?;
        }
        // The settings may give rights to the key's name, too.
        policy.grants.of(identity, &[]).into_iter().try_for_each(|grant| {
            self.scope().check_grant(grant, identity, authorizes).map_err(|_| {
                let what =
                    "a grant in the settings gives this name rights outside the token's zones";
                Problem::for_field(StatusCode::FORBIDDEN, "name", what)
            })
        })
    }
}

impl Deref for Writer {
    type Target = Caller;

    fn deref(&self) -> &Caller {
        &self.0
    }
}
