//! The fuzz targets for single parsers: messages, signature and key records, and key files.

use hickory_proto::op;

use crate::key::file::{self, pair};
use crate::key::sig0::Sig0;
use crate::key::tsig::Tsig;
use crate::key::{PublicKey, Sig0Signer};
use crate::proxy::Transport;
use crate::tkey::DhGroup;
use crate::upstream::client_address::RequestEndpoints;
use crate::util::text::Diagnostics;
use crate::util::time::Timestamp;
use crate::wire::{Frames, Header, Message, Name, ProxyHeader, Record, Section, Tkey, Type};

/// Checks that the proxy's scanner reads a message as hickory does, and that copying records keeps
/// them intact.
pub(super) fn message(input: &[u8]) {
    let Ok(ours) = Message::scan(input) else { return };
    let summary = |record: Record<'_>| (record.section, record.rtype, record.owner().ok());

    // Moving records to another message changes none of them.
    let mut moved = Frames::default();
    let mut builder = moved.builder(Header::default());
    let first = ours.records().next().map(|record| record.start());
    if builder.copy_filtered(&ours, |record| Some(record.start()) != first).is_ok() {
        builder.commit();
        if moved.count() > 0 {
            let moved = Message::scan(moved.first()).unwrap();
            assert!(moved.records().map(summary).eq(ours.records().skip(1).map(summary)));
        }
    }

    let Ok(theirs) = op::Message::from_vec(input) else { return };
    let same = |ours: &Name, theirs: &hickory_proto::rr::Name| ours.labels().eq(theirs.iter());
    assert_eq!(
        (ours.header().id, ours.header().flags.opcode().0),
        (theirs.id, theirs.op_code.into())
    );
    if let Some(question) = &ours.head.question {
        assert!(same(&question.name, &theirs.queries[0].name));
        assert_eq!(question.qtype.0, u16::from(theirs.queries[0].query_type));
        assert_eq!(question.name.to_string().parse(), Ok(question.name.clone()));
    }
    assert_eq!(ours.opt.is_some(), theirs.edns.is_some());
    let plain = |record: &Record<'_>| record.rtype != Type::OPT;
    let records = theirs.answers.iter().chain(&theirs.authorities).chain(&theirs.additionals);
    assert_eq!(ours.section(Section::Answer).count(), theirs.answers.len());
    assert_eq!(ours.section(Section::Authority).count(), theirs.authorities.len());
    for (ours, theirs) in ours.records().filter(plain).zip(records) {
        assert_eq!((ours.rtype.0, ours.ttl), (theirs.record_type().into(), theirs.ttl));
        assert!(ours.owner().ok().is_none_or(|owner| same(&owner, &theirs.name)));
    }
}

/// Checks that TSIG, TKEY, KEY and SIG records are read without a panic, and that TKEY and KEY
/// encode back to what was read.
pub(super) fn records(input: &[u8]) {
    let Ok(message) = Message::scan(input) else { return };
    if let Ok(Some(tsig)) = Tsig::of(&message) {
        let _ = (tsig.is_plausible_request(), tsig.sender_time().to_string());
        assert!(tsig.mac.len() + tsig.variables.other.len() < input.len());
    }
    if let Some((tkey, _)) = Tkey::of(&message) {
        let record = message.records().find(|record| record.rtype == Type::TKEY).unwrap();
        assert_eq!(tkey.rdata(), record.rdata().rest());
    }
    let sig = Sig0::of(&message).ok().flatten();
    let _ = sig.as_ref().map(|sig| sig.check_time(600, Timestamp(1 << 31)));
    for key in PublicKey::all(&message, Section::Additional).take(2) {
        assert_eq!(
            PublicKey::from_rdata(key.owner.clone(), &key.rdata()).unwrap().material,
            key.material
        );
        let _ = (key.tag(), key.rsa(), DhGroup::of(&key));
        if let (Ok(signer), Some(sig)) = (Sig0Signer::new(&key), &sig) {
            let _ = sig.verify(&signer, &[], &message);
        }
    }
}

/// Checks that a key file either loads or is reported, and that a loaded key can be written and
/// read back.
pub(super) fn key_files(input: &[u8]) {
    thread_local! {
        static FOLDER: tempfile::TempDir = tempfile::tempdir().unwrap();
    }
    let [public, private] =
        FOLDER.with(|folder| ["k.key", "k.private"].map(|name| folder.path().join(name)));
    let mut diagnostics = Diagnostics::default();

    // A form feed separates the two files of a pair.
    let mut parts = input.splitn(2, |&octet| octet == b'\x0c');
    std::fs::write(&public, parts.next().unwrap()).unwrap();
    if let Some(second) = parts.next() {
        std::fs::write(&private, second).unwrap();
        let key = pair::private_key(&public, &mut diagnostics);
        return assert!(key.is_some() || !diagnostics.errors.is_empty());
    }

    let paths = [public];
    pair::public_keys(&paths[0], Type::DNSKEY, &mut Diagnostics::default());
    pair::signers(&paths, &mut Diagnostics::default());
    let keys = file::load(&paths, crate::key::AllowedAlgorithms::ALL, &mut diagnostics);
    assert!(
        keys.iter().len() > 0 || !diagnostics.errors.is_empty() || !diagnostics.warnings.is_empty()
    );
    assert!(
        !diagnostics
            .errors
            .iter()
            .chain(&diagnostics.warnings)
            .any(|line| line.contains(char::is_control))
    );
    if let Some(key) = keys.iter().next() {
        std::fs::write(&paths[0], file::KeyFormat::Bind.render(key).unwrap().as_bytes()).unwrap();
        assert!(
            file::load(&paths, crate::key::AllowedAlgorithms::ALL, &mut diagnostics)
                .get(&key.name)
                .unwrap()
                .material
                == key.material
        );
    }
}

/// Checks that a PROXYv2 header stays within its input, and that its ends are written back alike.
pub(super) fn proxy_header(input: &[u8]) {
    let Ok(header) = ProxyHeader::read(input) else { return };
    assert!(header.len <= input.len().min(ProxyHeader::MAX_LEN));
    assert_eq!(ProxyHeader::read(&input[..header.len]), Ok(header));
    assert!(ProxyHeader::read(&input[..header.len - 1]).is_err());
    if let Some([client, local]) = header.ends {
        let mut written = Vec::new();
        RequestEndpoints { client, local }.write_proxy_v2(Transport::Udp, &mut written);
        assert_eq!(ProxyHeader::read(&written).unwrap().ends, header.ends);
    }
}
