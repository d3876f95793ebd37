//! Reads where the server listens. Start at [`read`].

use super::ListenStatement;
use super::acl::{Acl, AclTest};
use super::lists::ListReader;
use super::source::{Error, Position};
use super::syntax::{Statement, all, first};

/// Reads the listeners from the statements of `options`, which begins at `position`. There are none if
/// nothing here is about them, and a part of the configuration that `has_gaps` may be.
pub(super) fn read(
    options: &[Statement],
    position: &Position,
    lists: &mut ListReader,
    has_gaps: bool,
) -> Result<Vec<ListenStatement>, Error> {
    if has_gaps
        && ["port", "listen-on", "listen-on-v6"].iter().all(|it| first(options, it).is_none())
    {
        return Ok(Vec::new());
    }
    let port_of = |keyword, default| match first(options, keyword) {
        Some(statement) => port(statement.value()?, statement),
        None => Ok(default),
    };
    let default_port = port_of("port", 53)?;
    let https_port = port_of("https-port", 443)?;
    let tls_port = port_of("tls-port", 853)?;
    let http_port = port_of("http-port", 80)?;
    let mut listeners = Vec::new();
    for (keyword, ipv6) in [("listen-on", false), ("listen-on-v6", true)] {
        for statement in all(options, keyword) {
            let tls = statement.after("tls").is_some_and(|name| !name.eq_ignore_ascii_case("none"));
            let http = statement.after("http").is_some();
            let port = match (statement.after("port"), tls, http) {
                (Some(text), ..) => port(text, statement)?,
                (None, true, true) => https_port,
                (None, true, false) => tls_port,
                (None, false, true) => http_port,
                (None, false, false) => default_port,
            };
            listeners.push(ListenStatement {
                ipv6,
                port,
                addresses: lists.list_in(statement)?,
                is_plain: !tls && !http && statement.after("proxy").is_none(),
                position: statement.position.clone(),
            });
        }
        if first(options, keyword).is_none() {
            listeners.push(ListenStatement {
                ipv6,
                port: default_port,
                addresses: Acl::of([AclTest::Any]).into(),
                is_plain: true,
                position: position.clone(),
            });
        }
    }
    Ok(listeners)
}

pub(super) fn port(text: &str, statement: &Statement) -> Result<u16, Error> {
    text.parse().map_err(|_| statement.position.error("expected a port, up to 65535"))
}
