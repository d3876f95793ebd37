//! Files of `name = value` lines: certbot's credentials, and the `.env` of lego or external-dns.

use super::item::{ItemSink, KeyFileItem, LineError, SecretSource, Word};

/// The variables in which one program takes its key. Letter case does not count.
struct ClientVariables {
    prefix: &'static str,
    name: &'static str,
    secret: &'static str,
    algorithm: &'static str,
    default_algorithm: Option<&'static str>,
}

const LEGO: ClientVariables = ClientVariables {
    prefix: "RFC2136_TSIG_",
    name: "KEY",
    secret: "SECRET",
    algorithm: "ALGORITHM",
    default_algorithm: Some("hmac-sha1"),
};

const CLIENTS: [ClientVariables; 4] = [
    ClientVariables {
        prefix: "DNS_RFC2136_",
        name: "NAME",
        default_algorithm: Some("hmac-md5"),
        ..LEGO
    },
    LEGO,
    ClientVariables { prefix: "DNSUPDATE_TSIG_", ..LEGO },
    ClientVariables {
        prefix: "EXTERNAL_DNS_RFC2136_TSIG_",
        name: "KEYNAME",
        secret: "SECRET",
        algorithm: "SECRET_ALG",
        default_algorithm: None,
    },
];

/// Whether `text` has this format. A comment of BIND's may quote a client's settings.
pub(super) fn recognizes(first_line: &str, text: &str) -> bool {
    let is_known =
        |(name, _): (String, _)| CLIENTS.iter().any(|client| name.starts_with(client.prefix));
    assignments(first_line).next().is_some() && !first_line.ends_with(';')
        || assignments(text).any(is_known) && (!text.contains("/*") || !text.contains("*/"))
}

/// Passes the key of each program that `text` has variables for to `found`.
pub(super) fn parse(text: &str, found: ItemSink<'_>) {
    let all = Vec::from_iter(assignments(text));
    let mut is_any_set = false;
    for client in &CLIENTS {
        let variables = [client.name, client.algorithm, client.secret, "SECRET_FILE", "FILE"];
        let values =
            variables.map(|suffix| value_of(&format!("{}{suffix}", client.prefix), &all, found));
        let Some(&any) = values.iter().flatten().next() else { continue };
        is_any_set = true;
        let [name, algorithm, secret, secret_file, key_file] = values;
        let secret = secret.map(SecretSource::Inline).or(secret_file.map(SecretSource::File));
        let default = client.default_algorithm.map(|text| Word { text, ..any });
        let expanded = values.into_iter().flatten().find(|value| value.text.contains(['$', '`']));
        found(match (key_file, expanded, name) {
            (Some(key_file), ..) => KeyFileItem::include(key_file.line),
            (_, Some(value), _) => KeyFileItem::Error(
                value.error("the proxy expands no variable or command; write the value itself"),
            ),
            (.., Some(name)) => KeyFileItem::Key { name, algorithm: algorithm.or(default), secret },
            (.., None) => KeyFileItem::Error(
                any.error(format!("the key has no name; set {}{}", client.prefix, client.name)),
            ),
        });
        if let Some(default) = default.filter(|_| algorithm.is_none() && key_file.is_none()) {
            let what = format!(
                "no algorithm is set, so the key has the client's default, {}",
                default.text
            );
            found(KeyFileItem::Warning(default.error(what)));
        }
    }
    if !is_any_set {
        let what = "no variable here gives the key of certbot, lego or external-dns";
        found(KeyFileItem::Error(LineError(1, what.into())));
    }
}

/// The last value of `variable`, unless that is empty.
fn value_of<'a>(
    variable: &str,
    all: &[(String, Word<'a>)],
    found: ItemSink<'_>,
) -> Option<Word<'a>> {
    let mut values = all.iter().filter(|(name, _)| name == variable).map(|(_, value)| *value);
    let last = values.next_back()?;
    if let Some(earlier) = values.find(|value| !value.text.is_empty() && value.text != last.text) {
        let what = format!("line {} sets {variable} again, so this value is not used", last.line);
        found(KeyFileItem::Warning(earlier.error(what)));
    }
    (!last.text.is_empty()).then_some(last)
}

/// Each variable that a line sets, in upper case, with its value.
fn assignments(text: &str) -> impl Iterator<Item = (String, Word<'_>)> {
    (1..).zip(text.lines()).filter_map(|(line, text)| {
        let (left, value) = text.split_once('=')?;
        let (name, value) = (left.trim().trim_start_matches("export ").trim_start(), value.trim());
        let is_name =
            !name.is_empty() && name.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'_');
        let text = match value.chars().next() {
            Some(quote @ ('"' | '\'')) => value[1..].split(quote).next()?,
            _ => value.split(['#', ';']).next()?.trim_end().trim_end_matches('\\').trim_end(),
        };
        is_name.then(|| (name.to_ascii_uppercase(), Word { text, line }))
    })
}
