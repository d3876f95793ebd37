//! The fuzz target for the reader of `named.conf`, on files in memory.

use std::io;
use std::path::{Path, PathBuf};

use zeroize::Zeroizing;

use crate::named::{ConfFile, ConfFiles, KeptFiles, Locality, NamedConf, Requester};
use crate::util::text::Place;

const SECRET: &str = "c2VjcmV0IG9mIHRoZSBzZWVk";

/// The files of one input, which is split at form feeds. They are called 0, 1 and so on.
struct FuzzFiles<'a>(Vec<&'a str>);

impl ConfFiles for FuzzFiles<'_> {
    /// A star matches every file but the first.
    fn find(&mut self, pattern: &str, _: Option<&Path>) -> io::Result<Vec<PathBuf>> {
        let indices = match pattern.parse::<usize>() {
            Ok(index) if index < self.0.len() => index..index + 1,
            _ if pattern == "*" => 1..self.0.len(),
            _ => return Err(io::ErrorKind::NotFound.into()),
        };
        Ok(indices.map(|index| index.to_string().into()).collect())
    }

    fn read(&mut self, path: &Path, _: u64) -> io::Result<ConfFile> {
        let index = index_of(path);
        Ok(ConfFile {
            id: (0, index as u64),
            text: Zeroizing::new(self.0[index].to_owned()).into(),
        })
    }
}

fn index_of(path: &Path) -> usize {
    path.to_str().unwrap().parse().unwrap()
}

/// Checks that an error has a real line and quotes no secret, and that the ACLs and listeners of a
/// file that loads are consistent.
pub(super) fn check(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let mut parts = FuzzFiles(text.split('\x0c').collect());
    let (conf, _) = NamedConf::parse("0".as_ref(), &mut parts, &KeptFiles::default()).unwrap();
    for error in conf.unread.iter().map(|part| &part.error) {
        let Place::Line(path, line) = &error.place else { panic!("{error:?} has no line") };
        assert!((1..=parts.0[index_of(path)].split('\n').count()).contains(line));
        assert!(!error.what.contains(SECRET) && !error.what.contains(char::is_control));
    }
    let views = conf.views.iter().map(|view| &view.options);
    let blocks = views.chain(conf.zones().map(|(_, zone)| &zone.options)).chain([&conf.options]);
    for acl in blocks.flat_map(|options| options.iter().map(|(_, setting)| &setting.acl)).take(20) {
        // A list treats a key that it does not name like no key at all.
        let unnamed = "unnamed".parse().ok().filter(|key| !acl.keys().contains(key));
        for network in acl.networks().into_iter().take(4) {
            let unsigned =
                Requester { address: network.addr(), locality: Locality::Remote, key: None };
            assert_eq!(
                acl.admits(&unsigned),
                acl.admits(&Requester { key: unnamed.clone(), ..unsigned })
            );
        }
    }
    for listener in conf.listeners.iter().take(20) {
        assert!(
            listener.named_addresses().iter().all(|address| address.is_ipv6() == listener.ipv6)
        );
    }
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let key = format!("key \"k\\.x\" {{ algorithm hmac-sha256; secret \"{SECRET}\"; }};");
    let texts = [
        format!(
            "/* a */ include \"1\"; # b\noptions {{ directory \"d\"; port 54; recursion no;
            listen-on port 53 {{ !10.0.0.1; near; }}; listen-on-v6 tls t {{ fe80::1%lo; }};
            allow-transfer port 53 {{ localhost; geoip country US; }};
            rate-limit {{ responses-per-second 5; }}; }}; // c
            controls {{ inet * allow {{ any; }} keys {{ k; }}; }};
            \x0c{key} acl near {{ 10 / 8; localnets; !{{ !::1; any; }}; }};"
        ),
        format!(
            "masters m {{ 192.0.2.1 key k; m; }}; view v IN {{ match-clients {{ !key k; none; }};
            include \"*\"; }}; view c CH {{ }};\x0c{key}
            \x0czone a {{ type slave; masters {{ m; }}; allow-notify {{ 10.1/16; }}; }};
            zone \"b c\" {{ type primary; file \"b\"; update-policy {{ grant *.k self * A;
            grant * tcp-self . PTR; grant R krb5-self . A; }}; }};"
        ),
        "options { allow-new-zones yes; catalog-zones { zone c default-primaries { ::1; }; }; };
        dyndb d \"d.so\" { a { b } \\} }; dlz e { database f; }; zone z { template t; };
        template t { template u; allow-transfer port 54 transport tls { any; }; };
        template u { type primary; };"
            .into(),
    ];
    texts.map(String::into_bytes).into()
}
