//! Tests of the differences that are reported for a `named.conf` behind a gate.

use std::fs;

use super::*;
use crate::config::SettingsSources;

const KEY: &str =
    "{ algorithm hmac-sha256; secret \"3q2+7//erb7v3q2+796tvu/erb7v3q2+796tvu/erb4=\"; };";

/// The errors for a `named.conf` with these settings. In its text, `KEY` is the body of a key.
fn errors(named_conf: &str, settings: &str) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("named.conf"), named_conf.replace("KEY", KEY)).unwrap();
    let file = folder.path().join("settings.toml");
    fs::write(&file, format!("upstream.named_conf = 'named.conf'\n{settings}")).unwrap();
    let (loaded, diagnostics) = SettingsSources::new(Some(file), Vec::new()).load();
    let loaded = loaded.unwrap_or_else(|| panic!("{diagnostics:?}"));
    let prefix = format!("{}/", folder.path().display());
    differences(&loaded).errors.iter().map(|line| line.replace(&prefix, "")).collect()
}

/// The `named.conf` of a server that does not recurse, with `statement` on line 2.
fn server(options: &str, statement: &str) -> String {
    format!(
        "key k KEY options {{ recursion no; allow-transfer {{ none; }}; {options} }};\n{statement}"
    )
}

#[test]
fn each_kind_of_rule_is_named_with_its_line() {
    for (statement, expected) in [
        ("type primary; allow-query { localhost; };", "allow-query would open for zone z"),
        (
            "type primary; allow-query { 10/8; };",
            "allow-query would close at the server for zone z",
        ),
        ("type primary; allow-transfer { localhost; };", "allow-transfer would open for zone z"),
        ("type primary; allow-transfer { 192.0.2.1; };", "allow-transfer would close for zone z"),
        ("type primary; allow-update { key k; };", "allow-update would close at the server"),
        ("type primary; update-policy { grant k zonesub A; };", "update-policy would close"),
        ("type primary; update-policy { grant * tcp-self . PTR; };", "update-policy"),
        (
            "type secondary; primaries { 192.0.2.1; }; allow-notify { 10/8; };",
            "allow-notify would close",
        ),
    ] {
        let found = errors(&server("", &format!("zone z {{ {statement} }};")), "");
        let expected = format!("named.conf:2: behind the proxy, {expected}");
        assert!(found.iter().any(|line| line.starts_with(&expected)), "{statement}: {found:#?}");
        assert!(found.iter().all(|line| line.contains("use --intercept, or ")), "{found:#?}");
    }
}

#[test]
fn rules_by_address_matter_only_while_the_address_is_lost() {
    for (options, clause) in [
        ("rate-limit { responses-per-second 5; };", "rate-limit"),
        ("require-server-cookie yes;", "require-server-cookie"),
        ("blackhole { 192.0.2.1; };", "blackhole"),
        ("allow-query { localhost; };", "allow-query"),
    ] {
        let named_conf = server(options, "zone z { type primary; };");
        let found = errors(&named_conf, "");
        assert!(found.iter().any(|line| line.contains(clause)), "{options}: {found:#?}");
        assert_eq!(errors(&named_conf, "upstream.client_address = 'transparent'"), [""; 0]);
    }
    assert_eq!(errors(&server("require-server-cookie no;", ""), ""), [""; 0]);
}

#[test]
fn a_view_that_is_picked_by_address_or_key_would_be_another() {
    for list in ["localhost; 10/8;", "key k;"] {
        let views = format!("view inside {{ match-clients {{ {list} }}; }};\nview outside {{ }};");
        let found = errors(&server("", &views), "");
        let reports_view =
            |line: &String| line.starts_with("named.conf:2: ") && line.contains("would get view");
        assert!(found.iter().any(reports_view), "{list}: {found:#?}");
    }
}

#[test]
fn a_server_that_trusts_only_the_upstream_key_has_no_difference() {
    let zone = "key proxy KEY zone z { type primary; allow-update { key proxy; }; allow-transfer { key proxy; }; };";
    let settings = "upstream.key = 'proxy'\n[[grant]]\nidentity = 'k'\nallow = ['update']";
    assert_eq!(errors(&server("", zone), settings), [""; 0]);
}

#[test]
fn nothing_differs_in_place() {
    let named_conf = server("", "zone z { type primary; allow-query { localhost; }; };");
    let settings = "upstream.authorizes = true\nupstream.client_address = 'transparent'";
    assert_eq!(errors(&named_conf, settings), [""; 0]);
}

#[test]
fn a_shared_zone_has_the_lists_of_the_view_that_defines_it() {
    let list = "allow-query { localhost; };";
    for (in_view, in_zone) in [(list, ""), ("", list)] {
        let views = format!(
            "view a {{ match-clients {{ none; }}; {in_view} zone z {{ type primary; {in_zone} }}; }};
            view b {{ zone z {{ in-view a; }}; }};"
        );
        let expected =
            "named.conf:2: behind the proxy, allow-query would open for zone z in view \"b\"";
        let found = errors(&server("", &views), "");
        assert!(found.iter().any(|line| line.starts_with(expected)), "{found:#?}");
    }
}

#[test]
fn zones_with_the_same_lists_differ_where_a_grant_tells_them_apart() {
    let names = ["a.test", "b.test", "x.b.test", "y.b.test", "k", "c.test"];
    let zone = |name| {
        format!("zone {name} {{ type primary; allow-update {{ localhost; 192.0.2.1; }}; }};\n")
    };
    let named_conf = server("", &names.map(zone).concat());
    for (zones, opened) in [("b.test", &["b.test"][..]), ("*.b.test", &["x.b.test", "y.b.test"])] {
        let settings = format!(
            "[[grant]]\nunsigned = true\nfrom = ['10.0.0.0/8']\nallow = ['update']\nzones = ['{zones}']"
        );
        let found = errors(&named_conf, &settings);
        let is_opened = |name: &&str| {
            found.iter().any(|line| line.contains(&format!("would open for zone {name}")))
        };
        assert_eq!(names.into_iter().filter(is_opened).collect::<Vec<_>>(), opened, "{found:#?}");
    }
}

#[test]
fn the_first_hundred_differences_are_shown_in_order() {
    let zone = |n| format!("zone z{n} {{ type primary; allow-query {{ localhost; }}; }};\n");
    let found = errors(&server("", &(0..300).map(zone).collect::<String>()), "");
    assert_eq!((found.len(), &*found[100]), (101, "and more, not shown"));
    for (n, line) in found[..100].iter().enumerate() {
        let expected =
            format!("named.conf:{}: behind the proxy, allow-query would open for zone z{n}", n + 2);
        assert!(line.starts_with(&expected), "{line}");
    }
}
