//! Who calls the admin API, and the checks of what their token may do. Start at [`Caller`].

use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;

use axum::http::StatusCode;

use super::{Problem, known_keys};
use crate::config::http::{AdminToken, TokenAccess};
use crate::key::table::{KeyEntry, KeyTable};
use crate::policy::{Identity, Policy, TokenScope};
use crate::proxy::{Proxy, Rules};
use crate::util::time::Timestamp;

/// The sender of a request that has a valid token.
#[derive(Clone)]
pub(super) struct Caller {
    pub(super) token: Arc<AdminToken>,
    pub(super) client: SocketAddr,
}

/// A caller whose token may write. Nothing can be changed without one.
#[derive(Clone)]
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

    /// Like [`Self::into_writer`], for a route that reads or changes every key.
    pub(super) fn into_unlimited_writer(self) -> Result<Writer, Problem> {
        if !self.scope().is_unlimited() {
            return Err(Problem::forbidden("this needs a token that has no keys, zones or names"));
        }
        self.into_writer()
    }

    /// Checks that the keys of `identity` are among the token's.
    pub(super) fn check_identity(&self, field: &str, identity: &Identity) -> Result<(), Problem> {
        if self.scope().has_keys_of(identity) {
            return Ok(());
        }
        Err(Problem::for_field(StatusCode::FORBIDDEN, field, "it is not among the token's keys"))
    }

    /// Whether the caller may read what `holder` has done since `first_use`. As in [`Self::check_ownership`], a
    /// token with limits and without `keys` has only some API keys. It can make one under any free name, so what an
    /// earlier key of that name has done is not for it to see.
    pub(super) fn sees_use_since(
        &self,
        holder: &Identity,
        first_use: Option<Timestamp>,
        proxy: &Proxy,
        rules: &Rules,
    ) -> bool {
        if !self.scope().limits_rights_without_keys() {
            return self.scope().has_keys_of(holder);
        }
        let api_key = holder.key_name().and_then(|name| known_keys::api_key(&name, proxy, rules));
        api_key.is_some_and(|entry| {
            first_use.is_none_or(|first| first >= entry.inception)
                && self.check_rights(&entry, &rules.policy).is_ok()
        })
    }

    /// Checks that the caller may learn the secret of `entry`, and so get all of its rights.
    pub(super) fn check_rights(&self, entry: &KeyEntry, policy: &Policy) -> Result<(), Problem> {
        let identity = &entry.key.owner.identity;
        let authorizes = policy.server_authorizes();
        self.check_identity("name", entry.holder())?;
        for (index, grant) in entry.grants().iter().enumerate() {
            if let Err((field, what)) = self.scope().check_own_grant(grant, identity, authorizes) {
                let field = format_args!("grants[{index}].{field}");
                return Err(Problem::for_field(StatusCode::FORBIDDEN, field, what));
            }
        }
        if let Some(old) = entry.replaced_key() {
            self.check_file_key(&old.identity)?;
            // Without a grant, the key could do all that the old one can.
            let has_grant = entry.grants().iter().any(|grant| !grant.is_trial);
            if self.scope().limits_rights() && !has_grant {
                let what = "the token's limits need a grant that keeps the key within them";
                return Err(Problem::for_field(StatusCode::FORBIDDEN, "grants", what));
            }
        }
        // The settings may give rights to the key's name, too. Only a token with `keys` has been
        // given that name, and with it any upstream key that the operator has chosen.
        let check = match self.scope().keys {
            Some(_) => TokenScope::check_grant,
            None => TokenScope::check_own_grant,
        };
        policy.grants.of(identity, &[]).into_iter().try_for_each(|grant| {
            check(self.scope(), grant, identity, authorizes).map_err(|_| {
                let what =
                    "a grant in the settings gives this name rights outside the token's scope";
                Problem::for_field(StatusCode::FORBIDDEN, "name", what)
            })
        })?;
        // Team B makes a key without grants, which is within every team's limits. Team A must not rotate it,
        // and so hold its secret when B gives it rights.
        let mut grants = policy.grants.of(identity, entry.grants()).into_iter();
        if self.scope().limits_rights_without_keys()
            && !entry.is_made_by(&self.token.name)
            && !grants.any(|grant| self.scope().has_right_granted_by(grant))
        {
            let what = "the token has not made the key, which has no rights in its zones or names";
            return Err(Problem::for_field(StatusCode::FORBIDDEN, "name", what));
        }
        Ok(())
    }

    /// Checks that the caller may act on a key of `identity` that the API has not made.
    pub(super) fn check_file_key(&self, identity: &Identity) -> Result<(), Problem> {
        if self.scope().limits_rights_without_keys() {
            return Err(Problem::forbidden(
                "a token without keys has only the API keys in its limits",
            ));
        }
        self.check_identity("name", identity)
    }

    /// Checks that `entry` is the caller's to revoke. A token without `keys` has no names of its own,
    /// so it has only the keys that pass [`Self::check_rights`], and those that descend from them.
    pub(super) fn check_ownership(
        &self,
        entry: &KeyEntry,
        table: &KeyTable,
        policy: &Policy,
    ) -> Result<(), Problem> {
        if !self.scope().limits_rights_without_keys() {
            return self.check_identity("name", entry.holder());
        }
        match table.api_key_of(&entry.key.owner) {
            Some(api_key) => self.check_rights(&api_key, policy),
            None => Err(Problem::forbidden("the key does not descend from an API key")),
        }
    }
}

impl Deref for Writer {
    type Target = Caller;

    fn deref(&self) -> &Caller {
        &self.0
    }
}
